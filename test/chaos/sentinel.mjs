// A Redis with a replica and a Sentinel, and what can go wrong with it.
import { setTimeout as sleep } from 'node:timers/promises';
import { DURABLE, startSentinel, until } from '../support/servers.mjs';

export async function sentinelUnderTest(random) {
  const group = await startSentinel(DURABLE);
  let { primary, replica } = group;
  // Failovers happen when this run asks for them, so that their losses can be told apart.
  await group.sentinel.call('SENTINEL', 'SET', 'main', 'down-after-milliseconds', 20_000);
  const asPrimary = primary.args.slice(2);

  const faults = {
    async 'kill and restart'() {
      await primary.kill();
      await sleep(random.between(500, 4000));
      primary.args = ['--port', primary.port, ...asPrimary];
      await primary.start();
    },
    async freeze() {
      await primary.freeze();
      await sleep(random.between(300, 5000));
      primary.thaw();
    },
    'cut connections': () => primary.call('CLIENT', 'KILL', 'TYPE', 'normal'),
    'cut subscribers': () => primary.call('CLIENT', 'KILL', 'TYPE', 'pubsub'),
    async failover() {
      await primary.kill();
      await until(() => group.sentinel.call('SENTINEL', 'FAILOVER', 'main'), 40_000);
      [primary, replica] = [replica, primary];
      await until(
        async () =>
          Number((await group.sentinel.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'main'))[1]) ===
          primary.port,
      );
      replica.args = [
        '--port',
        replica.port,
        ...asPrimary,
        '--replicaof',
        '127.0.0.1',
        primary.port,
      ];
      await replica.start();
    },
  };

  return {
    faults,
    ready: () =>
      until(async () => (await primary.call('INFO', 'replication')).includes('state=online')),
    settingsOf: () => ({ redis: group.options }),
    stop: group.stop,
  };
}
