import { FORMAT_VERSION, type AwaitedMessage, type StoreConnection } from '../protocol/ports.js';
import { BackplaneClient } from '../remote/backplane-client.js';
import { Fleet } from '../remote/fleet.js';
import { L1Lease } from '../remote/l1-lease.js';
import { ModeSwitch } from '../remote/mode-switch.js';
import { NodeWait } from '../remote/node-wait.js';
import type { Remote } from '../remote/remote.js';
import { ReopeningStore } from '../remote/reopening-store.js';
import { ShardBreakers } from '../remote/shard-breakers.js';
import { randomId } from '../support/ids.js';
import type { RuntimeOptions } from './options.js';
import type { Settings } from './settings.js';

/** Starts the name of each of a cache's keys and channels. */
export const namespaceOf = (keyPrefix: string, name: string): string =>
  `${keyPrefix}hc${FORMAT_VERSION}:${encodeURIComponent(name)}:`;

/** Opens the store and the backplane, without waiting. `chosen` is the `backplane` option. */
export function connect(
  settings: Settings,
  chosen: RuntimeOptions['backplane'],
  timeout: number,
): Remote {
  const { node, keyPrefix, nodeId, breakers } = settings;
  const namespace = namespaceOf(keyPrefix, node.name);
  // Two nodes may be given one `nodeId`, and must still hear each other.
  const sender = `${nodeId}/${randomId()}`;
  const announcer = (): string => client?.storeTallies.sender ?? sender;
  const note = (name = sender, awaited?: AwaitedMessage): void =>
    client?.noteAnnounced(name, awaited);
  const onAnnounce = chosen === undefined ? note : undefined;
  const warn = (message: string): void => node.log.warnOnce(message);
  const open = (): StoreConnection | undefined =>
    settings.store?.open({
      namespace,
      sender,
      announcer,
      clock: node.clock,
      timeout,
      onAnnounce,
      warn,
    });
  const first = open();
  const store = first && new ReopeningStore(first, () => open()!, timeout);
  const l2 = store && { store, breaker: new ShardBreakers(node, store, breakers.l2, timeout) };
  const backplane = chosen ?? store?.backplane;
  const storeAnnounces = chosen === undefined && store?.announces === true;
  const client: BackplaneClient | undefined = backplane
    ? new BackplaneClient(node, backplane, {
        namespace,
        sender,
        breaker: breakers.backplane,
        timeout,
        storeAnnounces,
      })
    : undefined;
  const lease =
    l2 && client && !settings.ignoresNotices ? new L1Lease(node, l2, client) : undefined;
  const nodeWait = l2 && client && new NodeWait(node, l2, client, lease?.id);
  const fleet = l2?.store.texts && new Fleet(node, l2, chosen ? undefined : client);
  const modes = new ModeSwitch(node, fleet ?? (l2 || client ? 'unreachable' : 'none'));
  return { l2, backplane: client, lease, nodeWait, fleet, modes };
}
