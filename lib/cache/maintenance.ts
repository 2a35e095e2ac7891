import { Sweeper } from '../memory/sweeper.js';
import type { Notice } from '../protocol/notices.js';
import { ignore } from '../support/errors.js';
import type { MemorySettings } from './assemble.js';
import { L1Sweep } from './l1/l1-sweep.js';
import type { CacheParts } from './parts.js';

/** A third of a lease, and well inside the 3 s in which a lost tag notice must be made up for. */
const TICK = 1000;

/** What a cache does by itself: hear notices, sweep L1, renew leases and follow the log. */
export function startMaintenance(parts: CacheParts, memory: MemorySettings): void {
  const { node, l1, loads, shared, backplane } = parts;
  const oldestLoad = (): number =>
    loads.all().reduce((oldest, { revision }) => Math.min(oldest, revision), Infinity);
  new Sweeper(
    new L1Sweep(node, l1, oldestLoad),
    node.timers,
    memory.sweepInterval,
    memory.sweepBatch,
  ).start();

  if (shared) {
    node.timers.repeat(TICK, () => {
      for (const load of loads.all()) void load.renewLease();
      if (shared.l2.breaker.available) shared.mirror.sync().catch(ignore);
    });
  }
  if (!backplane || parts.ignoresNotices) return;
  if (shared) l1.trustedUntil = -Infinity;
  backplane.listen({
    onNotice: (notice) => applyNotice(parts, notice),
    onTrust: (until) => {
      if (shared) l1.trustedUntil = until;
    },
    // With no L2 to check entries against, they have to go.
    onResume: () => (shared ? l1.suspectAll() : l1.clear(false)),
  });
}

function applyNotice({ l1, fences, shared }: CacheParts, notice: Notice): void {
  switch (notice[0]) {
    case 'drop':
      return l1.invalidate(notice[1], 'delete', false);
    case 'expire':
      return l1.invalidate(notice[1], 'expire', false);
    case 'free':
      return fences.wake(notice[1]);
    case 'tag': {
      const [, tag, mode, generation, previous, epoch] = notice;
      if (!shared || generation === 0) return l1.invalidateTag(tag, mode);
      return shared.mirror.learn({ tag, mode, generation, previous, epoch });
    }
    case 'clear':
      l1.clear(false);
      shared?.mirror.sync().catch(ignore);
      return;
    default:
  }
}

/** Aborts the loads, and gives unconfirmed writes a last chance to reach L2. */
export async function shutDown({ node, loads, pending, recovery }: CacheParts): Promise<void> {
  const reason = new Error('The application is shutting down.');
  await Promise.all([pending.allUnderWay(), ...loads.all().map((load) => load.shutDown(reason))]);
  await recovery.replay();
  if (pending.size > 0) {
    node.log.error(
      `shut down with ${pending.size} unconfirmed write(s), so old values may be served until their TTL ends.`,
    );
  }
}
