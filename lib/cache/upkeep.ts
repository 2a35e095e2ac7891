import { Sweeper } from '../memory/sweeper.js';
import type { Notice } from '../protocol/notices.js';
import { ignore } from '../support/errors.js';
import type { MemorySettings } from './assemble.js';
import { LocalSweep } from './l1/local-sweep.js';
import type { CacheParts } from './parts.js';

/** A third of a lease, and well inside the 3 s in which a lost tag notice must be made up for. */
const TICK = 1000;

/** What a cache does by itself: hear notices, sweep L1, renew leases and follow the log. */
export function startUpkeep(parts: CacheParts, memory: MemorySettings): void {
  const { node, local, loads, shared, channel } = parts;
  const oldestLoad = (): number =>
    loads.all().reduce((oldest, { stamp }) => Math.min(oldest, stamp), Infinity);
  new Sweeper(
    new LocalSweep(node, local, oldestLoad),
    node.timers,
    memory.sweepInterval,
    memory.sweepBatch,
  ).start();

  if (shared) {
    node.timers.repeat(TICK, () => {
      for (const load of loads.all()) void load.tend();
      if (shared.l2.link.available) shared.mirror.sync().catch(ignore);
    });
  }
  if (!channel || parts.ignoresNotices) return;
  if (shared) local.trustedUntil = -Infinity;
  channel.listen({
    onNotice: (notice) => applyNotice(parts, notice),
    onTrust: (until) => {
      if (shared) local.trustedUntil = until;
    },
    // With no L2 to check entries against, they have to go.
    onResume: () => (shared ? local.suspectAll() : local.clear(false)),
  });
}

function applyNotice({ local, fences, shared }: CacheParts, notice: Notice): void {
  switch (notice[0]) {
    case 'drop':
      return local.invalidate(notice[1], 'delete', false);
    case 'expire':
      return local.invalidate(notice[1], 'expire', false);
    case 'free':
      return fences.wake(notice[1]);
    case 'tag': {
      const [, tag, mode, generation, previous, epoch] = notice;
      if (!shared || generation === 0) return local.invalidateTag(tag, mode);
      return shared.mirror.learn({ tag, mode, generation, previous, epoch });
    }
    case 'clear':
      local.clear(false);
      shared?.mirror.sync().catch(ignore);
      return;
    default:
  }
}

/** Aborts the loads, and gives unconfirmed writes a last chance to reach L2. */
export async function windDown({ node, loads, debts, recovery }: CacheParts): Promise<void> {
  const reason = new Error('The application is shutting down.');
  await Promise.all([debts.allUnderWay(), ...loads.all().map((load) => load.shutDown(reason))]);
  await recovery.replay();
  if (debts.size > 0) {
    node.log.error(
      `shut down with ${debts.size} unconfirmed write(s), so old values may be served until their TTL ends.`,
    );
  }
}
