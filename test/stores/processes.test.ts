import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forTest, SHORT_LIVED, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startNats, startRedis } from '../support/servers.mjs';
import { eventsOf, startNode, times } from '../support/world.js';

async function startWorker(where) {
  const child = fork('test/support/worker.mjs', [JSON.stringify({ hardTimeout: '5s', ...where })], {
    execArgv: SHORT_LIVED,
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  const reply = async () => (await Promise.race([once(child, 'message'), exited]))[0][0];
  await reply();
  return { child, exited, run: (...task) => (child.send(task), reply()) };
}

const STORES = {
  Redis: async () => {
    const server = await forTest(startRedis());
    return { server, where: { redis: server.url }, options: { redis: server.url } };
  },
  files: async () => {
    const where = { directory: temporaryDirectory() };
    return { where, options: { store: fileStore(where) } };
  },
  NATS: async () => {
    const server = await forTest(startNats());
    return {
      server,
      where: { servers: server.url },
      options: { store: natsStore({ servers: server.url }) },
    };
  },
};

for (const [name, available] of Object.entries({ Redis: hasRedis, files: true, NATS: hasNats })) {
  describe.skipIf(!available)(`processes on ${name}`, () => {
    it('share one factory run, an exact limit and an exclusive lock', async () => {
      const { where } = await STORES[name]();
      const workers = await times(4, () => startWorker(where));
      const all = (...task) => times(4, (i) => workers[i].run(...task));
      const [loads, sections] = ['loads', 'sections'].map((file) =>
        join(temporaryDirectory(), file),
      );
      expect(new Set((await all('load', loads)).flat()).size).toBe(1);
      expect(readFileSync(loads, 'utf8')).toBe('x');
      expect((await all('limit')).reduce((sum, passed) => sum + passed)).toBe(7);
      await all('lock', sections);
      expect(readFileSync(sections, 'utf8')).toBe('()'.repeat(20));
    });

    it('leave no torn entry, and no lease or lock for long, when one is killed', async () => {
      const { where, options } = await STORES[name]();
      const { cache, locks } = await startNode({
        ...options,
        defaults: { l1: false, l2: { hardTimeout: '5s' } },
      });
      const errors = eventsOf(cache, 'l2Error');
      const worker = await startWorker(where);
      await worker.run('busy');
      const whole = async () => {
        const bytes = await cache.get('big');
        expect(bytes.equals(Buffer.alloc(400_000, bytes[0]))).toBe(true);
      };
      for (let i = 0; i < 20; i++) await whole();
      worker.child.kill('SIGKILL');
      await worker.exited;
      const takeover = cache.getOrSet('loading', () => 'taken over', {
        signal: AbortSignal.timeout(5000),
      });
      await whole();
      await locks.acquire('held', { wait: '2s' });
      expect([await takeover, await cache.set('big', 1), errors]).toEqual([
        'taken over',
        { synced: true },
        [],
      ]);
    });

    it.each(name === 'files' ? ['well'] : ['well', 'freeze', 'kill'])(
      'exit by themselves after app.close(): %s',
      async (fault) => {
        const { where, server } = await STORES[name]();
        const worker = await startWorker({ ...where, hardTimeout: undefined });
        await worker.run('limit');
        await server?.[fault]?.();
        worker.child.send(['close']);
        expect(await worker.exited).toEqual([0, null]);
      },
    );
  });
}
