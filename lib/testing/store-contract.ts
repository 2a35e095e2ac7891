import assert from 'node:assert/strict';
import type { HybridCacheOptions } from '../nest/module-options.js';
import type { SharedStore } from '../protocol/ports.js';
import { Runtime } from '../runtime/runtime.js';
import { randomId } from '../support/ids.js';
import { coordinationCases } from './coordination-cases.js';
import { counterCases } from './counter-cases.js';
import { entryCases, type Case } from './entry-cases.js';
import type { TestRunner } from './harness.js';
import { permitCases } from './permit-cases.js';

export interface StoreContractOptions {
  /**
   * `false` for a store that keeps and shares nothing: only the tests for one node apply. Default
   * `true`.
   */
  shares?: boolean;
}

export type ContractSubject =
  SharedStore | Pick<HybridCacheOptions, 'redis' | 'store' | 'backplane'>;

const CACHES_NOTHING: Record<string, Case> = {
  async 'keeps nothing'({ cache }) {
    await cache.set('k', 1);
    assert.equal(await cache.get('k'), undefined);
    assert.deepEqual(
      [await cache.getOrSet('k', () => 2), await cache.getOrSet('k', () => 3)],
      [2, 3],
    );
  },
};

/**
 * Registers the tests that every store must pass. Each runs two nodes on what `create` returns,
 * under a key prefix of its own, in real time.
 */
export function describeStoreContract(
  name: string,
  create: () => ContractSubject | Promise<ContractSubject>,
  runner: TestRunner,
  { shares = true }: StoreContractOptions = {},
): void {
  const run = async (test: Case): Promise<void> => {
    const subject = await create();
    const options: HybridCacheOptions = {
      ...('open' in subject ? { store: subject } : subject),
      keyPrefix: `contract-${randomId()}:`,
      // With L1 off, every read shows what the store holds.
      defaults: { l1: !shares, l2: { hardTimeout: '4s' } },
      limits: { maxInvalidatedTags: 128 },
      requireStore: true,
      logger: false,
    };
    const nodes = Array.from({ length: shares ? 2 : 1 }, () => new Runtime('default', options));
    try {
      for (const node of nodes) await node.start();
      await test(nodes[0], nodes.at(-1)!);
    } finally {
      await Promise.all(nodes.map((node) => node.close()));
    }
  };
  runner.describe(`${name} keeps the store contract`, () => {
    const cases = {
      ...(shares ? entryCases : CACHES_NOTHING),
      ...coordinationCases,
      ...counterCases,
      ...permitCases,
    };
    for (const [title, test] of Object.entries(cases)) runner.it(title, () => run(test));
  });
}
