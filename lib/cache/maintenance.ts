import { Sweeper } from '../memory/sweeper.js';
import type { Notice } from '../protocol/notices.js';
import type { BackplaneClient } from '../remote/backplane-client.js';
import type { L1Lease } from '../remote/l1-lease.js';
import { ignore } from '../support/errors.js';
import { l1Sweep } from './l1/l1-sweep.js';
import type { Loader } from './read/loader.js';
import type { ReadParts } from './read/parts.js';

/** A third of a lease, and well inside the 3 s in which a lost tag notice must be made up for. */
const TICK = 1000;

/** What a cache does by itself: hear notices, sweep L1, renew leases, follow the log, shut down. */
export class Maintenance {
  /** Whether the log of tags can be left alone. A node catches up with it before it serves from L1 again. */
  private isIdle = (): boolean => false;

  constructor(
    private readonly parts: ReadParts,
    private readonly loader: Loader,
  ) {}

  start(sweepInterval: number, sweepBatch: number): void {
    const { node, l1, l2 } = this.parts;
    const sweep = l1Sweep(node, l1, () => this.loader.oldestRevision);
    new Sweeper(sweep, node.timers, sweepInterval, sweepBatch).start();
    if (!l2) return;
    node.timers.repeat(TICK, () => {
      for (const flight of this.loader.flights.all()) void flight.renewLease();
      if (!this.isIdle()) l2.followLog();
    });
  }

  listenTo(backplane: BackplaneClient, lease: L1Lease | undefined): void {
    const { node, l1, l2 } = this.parts;
    backplane.listen({
      onNotice: (notice) => this.apply(notice),
      onResume() {
        // With no L2 to check entries against, they have to go.
        if (!l2) return l1.noteRemoteClear();
        l1.suspectAll();
        l2.mirror.noteLoss();
      },
    });
    if (!l2 || !lease) return;
    let hits = 0;
    this.isIdle = () => backplane.live && !lease.isHeld && !l2.mirror.mayHaveMissedNotices;
    lease.serve({
      trustUntil: (moment) => l1.trustUntil(moment),
      hasServed() {
        const before = hits;
        hits = node.counters.l1Hits;
        return hits > before;
      },
      isEmpty: () => l1.memory.count === 0,
      catchUp: () => l2.mirror.confirm(),
    });
  }

  /** Reads the log of tags, if there is an L2. */
  async syncLog(): Promise<void> {
    await this.parts.l2?.mirror.sync();
  }

  /** Aborts the loads, and gives pending writes a last chance to reach L2. */
  async shutDown(): Promise<void> {
    const { node, propagator } = this.parts;
    const { pending, recovery } = propagator;
    await Promise.all([
      pending.allUnderWay(),
      this.loader.close(new Error('The application is shutting down.')),
    ]);
    await recovery.replay();
    if (pending.size > 0) {
      node.log.error(
        `shut down with ${pending.size} unconfirmed write(s), so old values may be served until their TTL ends.`,
      );
    }
  }

  /** Callers who wait for another node's load go on without it. */
  onDisconnect(): void {
    this.parts.l1.supersedeAll();
  }

  /** Applies another node's notice to L1, as that node's own write did to its L1 (G2). */
  private apply(notice: Notice): void {
    const { l1, l2, lag, tenants } = this.parts;
    // With L2, its marks say when a write was made. Without it, only the notice does.
    if (!l2 && notice[0] !== 'turn' && notice[0] !== 'free') lag?.note(notice);
    // The write may be that of a job, in a process which caches nothing.
    if (notice[0] === 'drop' || notice[0] === 'tag')
      tenants.mixUps?.noteWrite(notice[0] === 'tag' ? 'tag' : 'key', notice[1]);
    switch (notice[0]) {
      case 'drop':
        return l1.noteOutsideChange(notice[1], 'delete');
      case 'expire':
        return l1.noteOutsideChange(notice[1], 'expire');
      case 'free':
        return l1.wake(notice[1]);
      case 'tag': {
        const [, tag, mode, generation, previous, epoch] = notice;
        if (!l2 || generation === 0) return l1.invalidateTag(tag, mode);
        return l2.mirror.learn({ tag, mode, generation, previous, epoch });
      }
      case 'clear':
        l1.noteRemoteClear();
        l2?.mirror.noteClear();
        l2?.mirror.sync().catch(ignore);
        return;
      default:
    }
  }
}
