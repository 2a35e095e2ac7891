// What someone on call asks of `hybrid-cache`, beside two real processes.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { memoryBackplane } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn } from '../support/apps.js';
import { documentedAcl } from '../support/cluster.mjs';
import { forSuite, forTest } from '../support/fixtures.js';
import { freePort, hasRedis, startCluster, startRedis, until } from '../support/servers.mjs';
import { startNode } from '../support/world.js';
import { COMMAND, command, startShop } from './support.js';

describe.skipIf(!hasRedis)('hybrid-cache', () => {
  const redis = forSuite(startRedis);

  function addressed(url = redis.url, keyPrefix = `[${randomUUID()}]*:`) {
    const run = (...args) => command([...args, '--prefix', keyPrefix], { REDIS_URL: url });
    return { run, options: { redis: url, keyPrefix } };
  }

  async function startPair() {
    const { run, options } = addressed();
    const [a, b] = await Promise.all([startShop(options), startShop(options)]);
    return { run, a, b };
  }

  it("adds up each method's figures, and says why a call missed", async () => {
    const { run, a, b } = await startPair();
    for (const node of [a, a, b, b]) await node.get('/products/1');
    const methods = (await run('methods', '--json')).json();
    expect(methods.map(({ label }) => label)).toEqual(['Shop.product', 'Shop.pay', 'Shop.search']);
    const [{ loadTime, timeSaved, size }] = methods;
    expect(methods[0]).toMatchObject({
      hits: 3,
      misses: 1,
      entries: 2,
      missReasons: { absent: 1 },
    });
    expect([timeSaved, size > 200]).toEqual([expect.closeTo(3 * loadTime), true]);
    expect((await run('methods')).out).toMatch(
      /Shop\.product +on +3 +1 +0 +75\.0% +0 +[\d.]+ m?s +2 +[\d.]+ (Ki)?B +absent 1/,
    );

    expect(await run('delete', '--tag', 'products')).toMatchObject({ code: 0 });
    expect((await b.get('/products/1')).cache).toBe('MISS');
    const inspected = await run('inspect', 'product:1');
    expect(inspected.out).toMatch(
      new RegExp(`:${b.pid} +Shop\\.product +- +product:1 +invalidated by the tag products`),
    );
    expect((await run('methods', 'Shop.product')).out).toContain('invalidated by the tag products');
    expect(inspected.out + (await run('keys', '--json')).out).not.toContain('a cached value');
    expect(await run('methods', 'Shop.nothing')).toMatchObject({ code: 1 });
  });

  it("lists a tenant's entries, and drops them on every node", async () => {
    const { run, a, b } = await startPair();
    const readAll = (node) =>
      Promise.all(
        [['1', 'north'], ['2', 'north'], ['1', 'south'], ['1']].map(([id, tenant]) =>
          node.get(`/products/${id}`, tenant),
        ),
      );
    const outcomes = async (node) => (await readAll(node)).map(({ cache }) => cache);
    for (const node of [a, b]) await readAll(node);
    const listed = async (...args) =>
      (await run('keys', '--json', ...args))
        .json()
        .map(({ key, tenant = '' }) => `${tenant}/${key}`)
        .sort();
    expect(await listed('--tenant', 'north')).toEqual(['north/product:1', 'north/product:2']);
    expect(await listed('--starts-with', 'product:1')).toEqual([
      '/product:1',
      'north/product:1',
      'south/product:1',
    ]);

    expect(await run('clear', '--tenant', 'north')).toMatchObject({
      code: 2,
      err: expect.stringContaining('--yes'),
    });
    expect(await outcomes(b)).toEqual(['HIT', 'HIT', 'HIT', 'HIT']);
    expect(await run('clear', '--tenant', 'north', '--yes')).toMatchObject({ code: 0 });
    expect(await outcomes(b)).toEqual(['MISS', 'MISS', 'HIT', 'HIT']);
    expect(await run('delete', 'product:1', '--tenant', 'south')).toMatchObject({ code: 0 });
    expect(await run('delete', '--starts-with', 'product:')).toMatchObject({ code: 0 });
    expect(await outcomes(a)).toEqual(['HIT', 'HIT', 'MISS', 'MISS']);
    expect(await run('delete', 'product:2')).toMatchObject({
      code: 1,
      err: expect.stringContaining('--tenant'),
    });
  });

  it('says who holds a lock, why a client is refused, and unblocks it', async () => {
    const { run, a, b } = await startPair();
    expect(await run('locks')).toMatchObject({ code: 1, out: '' });
    await b.post('/hold/order:7');
    expect((await run('locks', 'order:7')).out).toMatch(
      new RegExp(`${hostname()}, process ${b.pid}, since .* ago, .* left`),
    );
    const [{ holders }] = (await a.get('/cache-admin/api/locks')).json.items;
    expect(holders).toMatchObject([{ host: hostname(), pid: b.pid }]);

    const logins = await inTurn(3, (at) => [a, b][at % 2].post('/login'));
    expect(logins.map(({ status }) => status)).toEqual([201, 201, 429]);
    expect((await run('limits', '127.0.0.1')).out).toMatch(
      /ip:127\.0\.0\.1 +login .* 2 +blocked for (60 min|1 h)/,
    );
    expect(await run('unblock', 'ip:203.0.113.9')).toMatchObject({ code: 1 });
    expect((await run('unblock', 'ip:127.0.0.1', '--json')).json()).toEqual({ removed: 1 });
    expect((await b.post('/login')).status).toBe(201);
  });

  it.each([false, true])(
    'finds a client whose id is stored as a digest, with `hashDerivedKeys: %s`',
    async (hashDerivedKeys) => {
      const { run, options } = addressed();
      const { limiter } = await startNode({ ...options, hashDerivedKeys });
      for (const client of ['auth0|123', 'other'])
        await limiter.consume('sms', { limit: 1, window: '10000d', client });
      expect((await run('limits', 'auth0|123', '--json')).json()).toHaveLength(1);
      expect((await run('unblock', 'id:auth0|123', '--json')).json()).toEqual({ removed: 1 });
    },
  );

  it('switches one method off, then the whole cache, then on again', async () => {
    const { run, a, b } = await startPair();
    const outcomes = async () => {
      await Promise.all([a.get('/products/1'), a.get('/search')]);
      const answers = [a, b].flatMap((node) => [node.get('/products/1'), node.get('/search')]);
      return (await Promise.all(answers)).map(({ cache }) => cache).join();
    };
    expect(await run('mode', 'off', '--label', 'Shop.search')).toMatchObject({
      code: 0,
      err: expect.stringContaining('0.3'),
    });
    expect(await outcomes()).toBe('HIT,BYPASS,HIT,BYPASS');
    expect((await run('mode', 'off')).out).toMatch(/verify: false`: Shop\.pay/);
    expect(await outcomes()).toBe('BYPASS,BYPASS,BYPASS,BYPASS');
    expect((await run('status')).out).toMatch(/2 live nodes[^]*Cache: off[^]*Shop\.pay[^]*healthy/);
    expect((await run('mode', 'on')).out).toContain('Cache: on, but "Shop.search" is off');
    await run('mode', 'on', '--label', 'Shop.search');
    expect(await outcomes()).toBe('HIT,HIT,HIT,HIT');
    expect(await run('mode', 'off', '--label', 'Shop.serch')).toMatchObject({ code: 1 });
    expect(await run('mode', 'on', '--label', 'Shop.serch')).toMatchObject({
      code: 0,
      out: expect.stringContaining('Cache: on\nBefore: on, but "Shop.serch" is off'),
    });

    expect(await run('mode', 'shadow', '--rule', 'logn')).toMatchObject({
      code: 1,
      err: expect.stringContaining('--limits'),
    });
    expect(await run('mode', 'shadow', '--rule', 'login')).toMatchObject({ code: 0 });
    expect((await inTurn(4, () => b.post('/login'))).at(-1).status).toBe(201);
    await b.stop();
    expect(await run('status')).toMatchObject({
      code: 3,
      err: expect.stringContaining('1 more node did not answer'),
    });
  });

  it("turns one method on beside a module's shadow mode", async () => {
    const { run, options } = addressed();
    const { cache } = await startNode({ ...options, mode: 'shadow' });
    await cache.getOrSet('k', () => 1, { label: 'tried' });
    expect((await run('mode', 'on', '--label', 'tried')).out).toContain(
      'Cache: shadow, but "tried" is on',
    );
    expect(await cache.getOrSet('k', () => 2, { label: 'tried' })).toBe(1);
  });

  it('warns when it switches on a method that has had wrong hits', async () => {
    const { run, options } = addressed();
    const { cache } = await startNode({ ...options, mode: 'shadow' });
    for (const title of ['old', 'new']) {
      await cache.getOrSet('post:1', () => ({ title }), { label: 'post' });
      await cache.getOrSet('list', () => [], { label: 'list' });
    }
    await until(() => cache.stats().mismatches > 0);
    const wrong = /The last wrong hit of post was .* ago, on "post:1", and differed at title/;
    expect((await run('methods')).out).toMatch(wrong);
    expect((await run('mode', 'on', '--label', 'list')).err).not.toMatch(wrong);
    expect(await run('mode', 'on')).toMatchObject({ code: 0, err: expect.stringMatching(wrong) });
  });

  it('says that the prefix is wrong or that no node is live, and leaves nothing behind', async () => {
    const server = await forTest(startRedis());
    const { url } = server;
    const { run, options } = addressed(url, 'shop:');
    const node = await startNode(options);
    await node.cache.set('k', 1);
    await node.close();
    const before = await server.call('DBSIZE');
    for (const args of [['keys'], ['clear', '--yes'], ['mode', 'off']]) {
      const wrong = await addressed(url, 'shop').run(...args);
      expect(wrong).toMatchObject({
        code: 4,
        out: '',
        err: expect.stringContaining('It has:\n  --prefix "shop:"'),
      });
    }
    expect(await server.call('DBSIZE')).toBe(before);
    for (const name of ['status', 'methods'])
      expect(await run(name)).toMatchObject({
        code: 4,
        out: '',
        err: expect.stringContaining('No live node'),
      });
    expect(await run('keys')).toMatchObject({
      code: 0,
      err: expect.stringContaining('No live node'),
    });
  });

  it("writes with the nodes' `replicaLag`, and not past a backplane that it cannot reach", async () => {
    const { run, options } = addressed();
    const { cache } = await startNode({ ...options, replicaLag: '1m' });
    await run('delete', '--tag', 't');
    const { expiresAt } = await cache.getOrSetEntry('k', () => 1, { tags: ['t'], ttl: '1h' });
    expect(expiresAt.getTime()).toBeLessThan(Date.now() + 61_000);

    const other = addressed();
    await startNode({ ...other.options, backplane: memoryBackplane() });
    expect(await other.run('clear', '--yes')).toMatchObject({
      code: 2,
      err: expect.stringContaining('backplane'),
    });
  });

  it('keeps keys as text, in a long listing too', async () => {
    const { run, options } = addressed();
    const { cache } = await startNode(options);
    const odd = 'a\u001b[2J\n\u009b\u202e*';
    await cache.setMany(
      [odd, ...Array(2500).keys()].map((key) => [String(key), 1]),
      { l2: { hardTimeout: '10s' } },
    );
    const [text, json] = [await run('keys'), await run('keys', '--json')];
    expect(text.out).toContain(String.raw`a\u001b[2J\u000a\u009b\u202e*`);
    expect(text.out + json.out).toMatch(/^[ -~\n]*$/);
    expect(new Set(json.json().map(({ key }) => key)).size).toBe(2501);
    expect((await run('keys', '--starts-with', odd, '--json')).json()).toMatchObject([
      { key: odd },
    ]);
    expect(await run('keys', '--starts-with', '*', '--json')).toMatchObject({
      code: 1,
      out: '[]\n',
    });
  });

  it.each([
    ['n', true],
    ['y', false],
  ])('asks on a terminal before it clears, and takes "%s"', async (answer, isKept) => {
    const { options } = addressed(redis.url, `${randomUUID()}:`);
    const node = await startNode(options);
    await node.cache.set('k', 1);
    await node.close();
    const inTerminal = 'import pty, sys; pty.spawn(sys.argv[1:])';
    const args = [
      process.execPath,
      COMMAND,
      'clear',
      '--redis',
      redis.url,
      '--prefix',
      options.keyPrefix,
    ];
    const { stdout } = spawnSync('python3', ['-c', inTerminal, ...args], {
      input: `${answer}\n`,
      encoding: 'utf8',
    });
    expect(stdout).toContain('Delete every entry of the cache?');
    expect(await (await startNode(options)).cache.has('k')).toBe(isKept);
  });

  it('works on a Cluster, with the documented ACL', async () => {
    const { servers } = await forTest(startCluster());
    await Promise.all(
      servers.map((server) => server.call('ACL', 'SETUSER', 'cache', ...documentedAcl())),
    );
    const { run, options } = addressed(servers[0].url.replace('//', '//cache:secret@'), 'shop:');
    const { cache } = await startNode(options);
    for (const key of 'abcdefgh') await cache.getOrSet(key, () => 1);
    expect((await run('keys', '--json')).json()).toHaveLength(8);
    expect(await run('delete', 'a')).toMatchObject({ code: 0 });
    expect(await cache.has('a')).toBe(false);
    const status = await run('status');
    expect([status.code, status.out.includes('secret')]).toEqual([0, false]);
  });

  it('names each mistake, and never prints a password', async () => {
    const dead = `redis://user:hunter2@127.0.0.1:${await freePort()}`;
    const cases: any[] = [
      [['status'], 2, 'REDIS_URL'],
      [[dead, 'status'], 2, 'no command'],
      [['keys', '--tag', 't'], 2, 'does not take --tag. It takes --tenant, --starts-with.'],
      [['inspect'], 2, 'needs a key'],
      [['status', `--url=${dead}`], 2, '--url'],
      [['status', '--redis', 'redis://user:hunter2#@host'], 2, '%23'],
      [['status', '--redis', dead], 3, 'ECONNREFUSED'],
      [['status', '--redis', redis.url.replace('//', '//user:hunter2@')], 3, 'WRONGPASS'],
    ];
    for (const [args, code, text] of cases) {
      const result = await command(args);
      expect(result).toMatchObject({ code, out: '', err: expect.stringContaining(text) });
      expect(result.err).not.toContain('hunter2');
    }
    expect(await command(['--help'])).toMatchObject({
      code: 0,
      out: expect.stringContaining('unblock <key>'),
    });
  });
});
