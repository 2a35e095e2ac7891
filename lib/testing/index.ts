/** @module nestjs-hybrid-cache/testing */

export { describeBackplaneContract } from './backplane-contract.js';
export type { TestRunner } from './harness.js';
export { ManualClock } from './manual-clock.js';
export { assertNoMismatches } from './mismatches.js';
export { describeStoreContract, type StoreContractOptions } from './store-contract.js';
export type { ContractSubject } from './store-contract.js';
