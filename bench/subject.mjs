import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startRedis } from '../test/support/servers.mjs';

const REPLY_TIMEOUT = 600_000;

/** Starts a subject's process and a Redis that it has to itself, and waits until it is ready. `dist` names another build of ours. */
export async function startSubject(work, name, given, dist) {
  const redis = await startRedis();
  const settings = JSON.stringify({ redis: redis.url, ...given });
  const child = fork(new URL('worker.mjs', import.meta.url), [work, name, settings], {
    execArgv: ['--expose-gc', ...process.execArgv],
    env: { ...process.env, BENCH_DIST: dist },
  });
  const exited = once(child, 'exit');
  const reply = async () => {
    const [message] = await Promise.race([
      once(child, 'message', { signal: AbortSignal.timeout(REPLY_TIMEOUT) }),
      exited.then(([code]) => Promise.reject(new Error(`${work}: ${name} exited with ${code}`))),
    ]);
    return message;
  };
  const stop = async () => {
    child.kill();
    await exited;
    await redis.stop();
  };
  await reply().catch((error) => stop().then(() => Promise.reject(error)));
  return { stop, measure: () => (child.send('measure'), reply()) };
}
