// How many of a library's own functions run for one call, by V8's coverage.
import { Session } from 'node:inspector/promises';
import { CACHES } from './caches.mjs';
import { VALUES } from './values.mjs';

const FOLDERS = { '@Cached with key': '/dist/esm/', bentocache: '/node_modules/bentocache/' };

const countWork = (what, isMiss, most) => ({
  title: `Functions that run for ${what}`,
  unit: '',
  run: 'functionsRun',
  given: { isMiss },
  once: true,
  subjects: Object.keys(FOLDERS),
  targets: [{ subject: '@Cached with key', most }],
});

export const FUNCTION_WORKS = {
  functionsOfHit: countWork('a Redis hit', false, 200),
  functionsOfMiss: countWork('a miss', true, 300),
};

/** The median of 21 calls, which leaves out those that a heartbeat has run beside. */
export async function functionsRun(subject, { redis, isMiss }) {
  const session = new Session();
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.startPreciseCoverage', { callCount: true });
  const getOrSet = await CACHES[subject]({ redis, entries: 1, factory: VALUES.order });
  let calls = 0;
  const call = () => getOrSet(`orders:${isMiss ? calls++ : calls++ % 50}`);
  const takeFunctions = async () =>
    (await session.post('Profiler.takePreciseCoverage')).result
      .filter(({ url }) => url.includes(FOLDERS[subject]))
      .flatMap(({ url, functions }) =>
        functions
          .filter(({ ranges }) => ranges[0].count > 0)
          .map(({ functionName }) => `${url.split(FOLDERS[subject])[1]} ${functionName}`),
      );

  while (calls < 500) await call();
  const runs = [];
  while (runs.length < 21) {
    await takeFunctions();
    await call();
    runs.push(await takeFunctions());
  }
  const median = runs.sort((a, b) => a.length - b.length)[10];
  if (process.env.LIST_FUNCTIONS) console.error(median.join('\n'));
  return median.length;
}
