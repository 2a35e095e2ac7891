// The other processes of a work in `freshness.mjs`. Each says when it is ready.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { CACHES } from './caches.mjs';
import { boot, ioredis } from './common.mjs';

const ROLES = {
  /** Nodes that keep serving hits, so that every write has to wait for them. */
  async readers({ redis, count }) {
    for (let index = 0; index < count; index++) {
      const { cache } = await boot({ redis });
      const read = () => cache.getOrSet('read by others', () => 1, { ttl: '1d' });
      await read().then(read);
      setInterval(read, 100);
    }
    return 'ready';
  },

  /** A replica with one row, which is kept in Redis. Gives its port. */
  async replica({ redis, subject }) {
    const database = await ioredis(redis, {});
    const factory = async () => ({ version: Number(await database.get('row')) });
    const getOrSet = await CACHES[subject]({ redis, entries: 1000, notices: true, factory });
    const routes = {
      '/read': async () => (await getOrSet('cached row')).version,
      async '/save'() {
        const version = await database.incr('row');
        await getOrSet.delete('cached row');
        return version;
      },
      async '/busy'() {
        for (const end = performance.now() + 1; performance.now() < end;);
        return 0;
      },
    };
    const server = createServer(({ url }, response) =>
      routes[url]().then((result) => response.end(String(result))),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return server.address().port;
  },
};

process.on('disconnect', () => process.exit());
process.send(await ROLES[process.argv[2]](JSON.parse(process.argv[3])));
