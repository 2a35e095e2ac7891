import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { findBinary } from './binaries.mjs';
import { forTest, temporaryDirectory } from './fixtures.js';
import { setup } from './global-setup.mjs';
import { hasRedis, startRedis } from './servers.mjs';

afterEach(() => void vi.unstubAllEnvs());

describe('REDIS_SERVER', () => {
  it.skipIf(!hasRedis).each(['path', 'name'])('chooses the server by its %s', async (by) => {
    const directory = temporaryDirectory();
    const { command, env } = findBinary('redis-server');
    const program = join(directory, 'other-server');
    const script = `#!/bin/sh\necho ran > "$0.log"\nexec "${command}" "$@"\n`;
    writeFileSync(program, script, { mode: 0o755 });
    vi.stubEnv('LD_LIBRARY_PATH', env.LD_LIBRARY_PATH);
    vi.stubEnv('PATH', directory + delimiter + process.env.PATH);
    vi.stubEnv('REDIS_SERVER', by === 'name' ? 'other-server' : relative('.', program));
    expect(await (await forTest(startRedis())).call('PING')).toBe('PONG');
    expect(readFileSync(`${program}.log`, 'utf8')).toBe('ran\n');
  });

  it('fails the run if there is no such program', () => {
    vi.stubEnv('REDIS_SERVER', 'no-such-server');
    expect(setup).toThrow('REDIS_SERVER is "no-such-server"');
  });
});
