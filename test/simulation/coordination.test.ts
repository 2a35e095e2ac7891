import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { check } from './checker.mjs';

it('keeps token buckets exact and permits bounded over 100 seeds', () => {
  const args = ['test/simulation/cli.mjs', '--load', 'coordination', '--seeds', '100'];
  const { stdout, stderr, status } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  expect(stdout + stderr).toMatch(
    /^\{"seeds":100,"failed":0,.*"taken":\d{4,},"permit":\d{4,},"transfer":\d{3,}/,
  );
  expect(status).toBe(0);
});

const taken = (at, cost, allowed) => ({
  type: 'taken',
  call: at,
  at,
  decidedAt: at,
  cost,
  allowed,
});
const permit = (at, fencingToken, began = at) => ({ type: 'permit', at, began, fencingToken });

it.each([
  ['more tokens than it had', [taken(1, 4, true), taken(667, 1, true)]],
  ['refused tokens that it had', [taken(1, 4, true), taken(668, 1, false)]],
  ['more holders than permits', [1, 2, 3, 4].map((at) => permit(at, at))],
  ['did not rise', [permit(1, 2), permit(2, 1)]],
  ['while a permit was free', [permit(1, 1), permit(900, 2, 2)]],
])('the checker sees: %s', (message, history) => {
  expect(check(history, { transit: 0, isCalm: () => true, slack: 0 })).toMatchObject([
    { message: expect.stringContaining(message) },
  ]);
});
