// One replica of a blog. It does what the test's messages say.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { Cached, CacheService, HybridCacheModule } from 'nestjs-hybrid-cache';
import { trackPostgres } from 'nestjs-hybrid-cache/postgres';
import { LIBRARIES } from './libraries.mjs';

const { library, url, module: options, ...more } = JSON.parse(process.argv[2]);
const postgres = trackPostgres({ connection: url, install: true });
const blog = await LIBRARIES[library](postgres, url, more);

class Blog {
  async find(id) {
    return (await blog.find(id)) ?? null;
  }
  async list(author, page) {
    return (await blog.list(author, page)).map(({ title }) => title);
  }
  async count(id) {
    return blog.count(id);
  }
}
for (const name of ['find', 'list', 'count']) {
  const descriptor = Object.getOwnPropertyDescriptor(Blog.prototype, name);
  Cached({ track: true, negativeTtl: '5m' })(Blog.prototype, name, descriptor);
  Object.defineProperty(Blog.prototype, name, descriptor);
}

const app = await NestFactory.createApplicationContext(
  {
    module: class App {},
    imports: [HybridCacheModule.forRoot({ ...options, tracker: postgres })],
    providers: [Blog],
  },
  { logger: false },
);
const [cache, service] = [app.get(CacheService), app.get(Blog)];
const refusals = new Set();
cache.on('untracked', ({ reason }) => refusals.add(reason));

const calls = {
  /** Makes the calls all at once. */
  async read(reads) {
    const before = cache.stats().loads;
    const values = await Promise.all(reads.map(([name, ...args]) => service[name](...args)));
    return { values, loads: cache.stats().loads - before };
  },
  write: (name, ...args) => Promise.resolve(blog[name](...args)).then(() => true),
  /** The trigger's message comes before the answer, so this dies with its commit unreported. */
  async dieInCommit(sql) {
    const client = new postgres.driver.Client(url);
    await client.connect();
    client.connection.prependListener('commandComplete', () =>
      process.kill(process.pid, 'SIGKILL'),
    );
    await client.query(sql);
  },
  state: () => ({ refusals: [...refusals], isCurrent: cache.stats().tracker.healthy }),
};
process.on('message', async ({ id, name, args }) => {
  try {
    process.send({ id, result: await calls[name](...args) });
  } catch (error) {
    process.send({ id, error: String(error.stack) });
  }
});
process.on('disconnect', () => process.exit());
process.send({ id: 0 });
