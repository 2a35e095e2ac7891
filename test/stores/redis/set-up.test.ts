// A set-up that cannot work says so.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { Redis as Valkey } from 'iovalkey';
import { describe, expect, it } from 'vitest';
import { forTest, temporaryDirectory } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { freePort, hasRedis, startRedis, until } from '../../support/servers.mjs';
import { recordingLogger, startNode } from '../../support/world.js';

async function logOf(redis) {
  const logger = recordingLogger();
  const { cache } = await startNode({ redis, logger });
  expect(await cache.getOrSet('k', () => 'served')).toBe('served');
  return logger.lines.join('\n');
}

it.each([
  [{ socket: { host: '127.0.0.1', port: 1 } }, /`socket`.*another Redis client/],
  [{ addresses: [{ host: '127.0.0.1', port: 1 }] }, /`addresses`.*another Redis client/],
  [{ rootNodes: [] }, /`rootNodes`/],
  [{ get() {}, set() {}, customCommand() {} }, /a client, but not from ioredis/],
])('refuses %o at boot', async (redis, message) => {
  await expect(startNode({ redis })).rejects.toThrow(message);
});

describe.skipIf(!hasRedis)('with a server', () => {
  it('an iovalkey client works', async () => {
    const { url } = await forTest(startRedis());
    const { cache } = await startNode({
      redis: new Valkey(url, { lazyConnect: true }),
      requireStore: true,
    });
    expect(await cache.set('k', 1)).toEqual({ synced: true });
  });

  it('the log names a proxy that hangs up on a command that it does not know', async () => {
    const proxy = await forTest(startProxy((await forTest(startRedis())).port));
    proxy.onRequest = (chunk) => /\r\n(hello|info|time)\r\n/i.test(chunk) && proxy.cut();
    expect(await logOf(proxy.url)).toMatch(/closed the connection during the handshake.*twemproxy/);
  });

  it('the log names a proxy that refuses a command', async () => {
    const { url } = await forTest(startRedis(['--rename-command', 'TIME', '']));
    expect(await logOf(url)).toMatch(/unknown command.*proxy that shards by key/);
  });

  it('the log says that a plain port does not speak TLS', async () => {
    const { port } = await forTest(startRedis());
    expect(await logOf(`rediss://127.0.0.1:${port}`)).toMatch(/does not seem to speak TLS/);
  });

  it('the log says that a port may need TLS', async () => {
    const [file, port] = [join(temporaryDirectory(), 'key.pem'), await freePort()];
    const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost'.split(' ');
    execFileSync('openssl', [...request, '-keyout', file, '-out', `${file}.crt`], {
      stdio: 'pipe',
    });
    const tls = ['--tls-port', port, '--tls-cert-file', `${file}.crt`, '--tls-key-file', file];
    await forTest(startRedis([...tls, '--tls-auth-clients', 'no']));
    expect(await logOf(`redis://127.0.0.1:${port}`)).toMatch(/try rediss:/);
  });

  it('the log says that the server is loading', async () => {
    const slowly = ['--key-load-delay', '2000', '--loading-process-events-interval-bytes', '1024'];
    const redis = await forTest(startRedis([...slowly, '--rdbcompression', 'no']));
    await redis.call(
      'EVAL',
      "for i = 1, 20000 do redis.call('SET', i, string.rep('x', 1000)) end",
      0,
    );
    await redis.call('SAVE');
    await redis.kill();
    redis.start().catch(() => {});
    const admin = new Redis(redis.url, { enableReadyCheck: false }).on('error', () => {});
    await until(async () => (await admin.info('persistence')).includes('loading:1'));
    admin.disconnect();
    expect(await logOf(redis.url)).toMatch(/LOADING/);
  });
});
