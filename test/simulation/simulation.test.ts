import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { rounds } from '../support/length.js';
import { check } from './checker.mjs';

const run = (...args) =>
  spawnSync(process.execPath, ['test/simulation/cli.mjs', ...args], { encoding: 'utf8' });

const SEEDS = rounds(100, 500);

it(`keeps the guarantees over ${SEEDS} seeds`, { timeout: 600_000 }, () => {
  const { stdout, stderr, status } = run('--seeds', String(SEEDS));
  expect(stdout + stderr).toMatch(new RegExp(`^\\{"seeds":${SEEDS},"failed":0,`));
  expect(status).toBe(0);
});

it.each([
  ['a fallback whose expiry went unheard is stale', 17_612],
  ['a call that follows a stall has its usual timeout', 13_340],
  ['an own expiry does not keep what another node has deleted', 36_041],
  ['a node stops waiting after three loads that stored nothing, the last a slow one', 646_905],
  ["a refresh does not wait for a takeover that the slow load's result has beaten", 9_104_347],
])('%s', (_case, seed) => {
  expect(run('--from', String(seed), '--seeds', '1').stdout).toMatch(/^\{"seeds":1,"failed":0,/);
});

it('replays a seed exactly', () => {
  const trace = () => run('--from', '7', '--seeds', '1', '--trace').stdout.split('\n').slice(0, -2);
  const first = trace();
  expect(first.length).toBeGreaterThan(100);
  expect(trace()).toEqual(first);
});

const load = (at, value = 'v') => ({ type: 'load', node: 'A', key: 'k', value, at });
const loaded = { type: 'loaded', value: 'v', at: 2 };
const deleted = [
  { type: 'write', node: 'A', write: 'w', kind: 'delete', keys: ['k'], began: 3, at: 3 },
  { type: 'written', write: 'w', synced: true, at: 4 },
  { type: 'settled', write: 'w', at: 4 },
];
const read = (node, began, stale = false) => ({
  type: 'read',
  node,
  key: 'k',
  value: 'v',
  began,
  at: began,
  stale,
});
/** Loads by these nodes that a delete overtakes, and much later two at once, on A and B. */
const overlapAfter = (...nodes) => [
  ...nodes.flatMap((node, index) => [
    { ...load(index * 10, `old${index}`), node },
    { ...deleted[0], began: index * 10 + 1, at: index * 10 + 1 },
    { ...loaded, value: `old${index}`, at: index * 10 + 2 },
  ]),
  load(5000),
  { ...load(5001, 'other'), node: 'B' },
];
const vanished = { type: 'lost notice', node: 'B', at: 3.5 };
const four = (event) => [1, 2, 3, 4].map((at) => ({ at, began: at, ...event }));

it.each([
  ['G1', [load(1), loaded, read('A', 9000)]],
  ['G1', [load(1), loaded, { ...deleted[0], kind: 'touch' }, deleted[1], read('A', 2000)]],
  ['G2', [load(1), loaded, ...deleted, read('A', 5)]],
  ['G3', [load(1), loaded, ...deleted, read('B', 3.5), read('B', 5)]],
  ['G3', [load(1), loaded, ...deleted, vanished, read('B', 3000), read('B', 3005)]],
  ['G4', [load(1), load(2, 'other')]],
  ['G4', overlapAfter('C', 'C')],
  ['G4', overlapAfter('A', 'B', 'C')],
  [
    'G4',
    [...overlapAfter('C', 'C', 'C'), load(2000, 'kept'), { ...loaded, value: 'kept', at: 2001 }],
  ],
  ['transactions', [load(1), loaded, { type: 'uncommitted', value: 'v', at: 1 }, read('B', 5)]],
  ['transactions', [{ type: 'read inside', expected: 'own', value: 'v', at: 1 }]],
  ['G8', [load(1), loaded, ...deleted, read('A', 5, true)]],
  [
    'G9',
    [
      ...four({ type: 'consume' }),
      ...four({ type: 'decision', allowed: true, count: 1, window: 1 }),
    ],
  ],
  [
    'G10',
    [
      { type: 'entered', fencingToken: 1, at: 1 },
      { type: 'entered', fencingToken: 2, at: 2 },
    ],
  ],
])('the checker sees a history that breaks %s', (guarantee, history) => {
  expect(check(history, { transit: 0, isCalm: () => true, slack: 0 })).toMatchObject([
    { guarantee },
  ]);
});
