// One seed: its app with the decorators, against the same app without.
import { faultsOf } from './model.mjs';
import { generate, simpler } from './plan.mjs';
import { play } from './play.mjs';

export async function check(lib, seed, plan = generate(seed)) {
  const faults = [];
  const onRejection = (error) => faults.push(['crash', `unhandled: ${error?.stack}`]);
  const plain = await play(plan, seed, lib, false);
  const others = process.listeners('unhandledRejection');
  process.removeAllListeners('unhandledRejection').on('unhandledRejection', onRejection);
  try {
    const decorated = await play(plan, seed, lib, true);
    faults.push(...faultsOf(plan, plain, decorated));
    return { plan, faults, calls: decorated.calls.length, hits: decorated.hits };
  } catch (error) {
    return { plan, faults: [['crash', error.stack], ...faults], calls: 0, hits: 0 };
  } finally {
    process.off('unhandledRejection', onRejection);
    for (const listener of others) process.on('unhandledRejection', listener);
  }
}

/** Takes things out of a failed plan for as long as it has a fault that `isIt`. */
export async function shrink(lib, seed, failed, isIt) {
  for (const plan of simpler(failed.plan)) {
    const result = await check(lib, seed, plan);
    if (result.faults.some(isIt)) return shrink(lib, seed, result, isIt);
  }
  return failed;
}

export async function describeFailure(lib, seed, failed) {
  const [[kind]] = failed.faults;
  const isIt = ([found]) => found === kind;
  const { plan, faults } = await shrink(lib, seed, failed, isIt);
  const { views, methods, rounds, ...app } = plan;
  const lines = (name, list) => list.map((item) => `  ${name} ${JSON.stringify(item)}`);
  return [
    `Seed ${seed} failed. Replay it with: npm run calls -- --from ${seed} --seeds 1 --mode ${plan.mode ?? 'on'}`,
    `  ${faults.find(isIt).join(': ')}`,
    ...lines('app', [app]),
    ...lines('view', views),
    ...lines('method', methods),
    ...lines('round', rounds),
  ].join('\n');
}
