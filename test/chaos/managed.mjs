// A model of a managed service: a primary and a replica behind one address, with a token that is rotated.
import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../support/proxy.mjs';
import { startRedis, until } from '../support/servers.mjs';

/** `tell` sends a message to every worker. */
export async function managedUnderTest(random, tell) {
  let primary = await startRedis();
  let replica = await startRedis(['--replicaof', '127.0.0.1', primary.port]);
  const relay = await startProxy(primary.port);
  const onBoth = (...command) => Promise.all([primary, replica].map((one) => one.call(...command)));
  let token = 0;
  await onBoth('ACL', 'SETUSER', 'app', 'on', '>token0', '~*', '&*', '+@all');

  const faults = {
    async 'rotate the password'() {
      await onBoth('ACL', 'SETUSER', 'app', `>token${token + 1}`);
      tell({ password: `token${token + 1}` });
      await sleep(random.between(0, 500));
      await onBoth('ACL', 'SETUSER', 'app', `<token${token++}`);
      relay.cut();
    },
    'cut connections': () => relay.cut(({ isSubscriber }) => !isSubscriber),
    'cut subscribers': () => relay.cut(({ isSubscriber }) => isSubscriber),
    /** The open sockets stay with the old primary, which cannot reach the new one for a while. */
    async failover() {
      await primary.call('REPLICAOF', '127.0.0.1', 1);
      await replica.call('REPLICAOF', 'NO', 'ONE');
      [primary, replica] = [replica, primary];
      relay.targetPort = primary.port;
      await sleep(random.between(1000, 4000));
      await replica.call('REPLICAOF', '127.0.0.1', primary.port);
    },
  };

  return {
    faults,
    ready: () =>
      until(async () => (await primary.call('INFO', 'replication')).includes('state=online')),
    settingsOf: () => ({
      redis: { host: '127.0.0.1', port: relay.port, username: 'app', password: 'token0' },
    }),
    stop: () => Promise.all([relay, primary, replica].map((server) => server.stop())),
  };
}
