// A slice of `npm run calls`, on the source.
import * as main from 'nestjs-hybrid-cache';
import * as testing from 'nestjs-hybrid-cache/testing';
import { expect, it } from 'vitest';
import { rounds } from '../support/length.js';
import { check, describeFailure } from './check.mjs';
import { basicPlan, generate, twistedPlan } from './plan.mjs';

const SEEDS = process.env.NO_SERVERS ? 30 : rounds(50, 250);
const lib = { ...main, ...testing };

it(`gives what the undecorated app gives, over ${SEEDS} seeds`, { timeout: 300_000 }, async () => {
  let [calls, hits] = [0, 0];
  for (let seed = 1; seed <= SEEDS; seed++) {
    const result = await check(lib, seed);
    if (result.faults.length > 0) expect.fail(await describeFailure(lib, seed, result));
    calls += result.calls;
    hits += result.hits;
  }
  // An app that caches nothing would pass too.
  expect(hits).toBeGreaterThan(calls / 8);
});

it.each(['shadow', 'off'])("does so in the mode '%s'", { timeout: 300_000 }, async (mode) => {
  for (let seed = 1; seed <= SEEDS / 5; seed++) {
    const result = await check(lib, seed, { ...generate(seed), mode });
    if (result.faults.length > 0) expect.fail(await describeFailure(lib, seed, result));
    if (mode === 'off') expect(result.hits).toBe(0);
  }
});

it('replays a seed exactly', async () => {
  expect(await check(lib, 7)).toEqual(await check(lib, 7));
});

it.each([
  [714, 'a refresh on a route whose injected response has ended'],
  [717, 'a refresh that waits for a lock while its caller reuses the argument'],
  [1401, 'a generator that starts at once, between two calls with one argument'],
  [2964, "a lock's holder that stops waiting for another node's load"],
  [3745, 'a generator that starts late on both sides of another wrapper'],
  [21210, "a refresh whose `super` starts late, after its caller's next call"],
  [21590, 'work in the background that outlasts the last caller'],
  [25563, "a route's refreshes that queue for a lock after the last caller"],
  [29139, "a service's refreshes that do so"],
  [34375, 'more work that outlasts the last caller'],
])('passes seed %i: %s', async (seed) => {
  expect((await check(lib, seed, basicPlan(seed))).faults).toEqual([]);
});

it.each([52656, 53937])(
  "passes seed %i: a limit of all calls above one of `super`'s failures",
  async (seed) => {
    expect((await check(lib, seed, twistedPlan(seed))).faults).toEqual([]);
  },
);

it("passes seed 33134: two nodes' loads each ask for the other's key", async () => {
  expect((await check(lib, 33134, basicPlan(33134))).faults).toEqual([]);
});
