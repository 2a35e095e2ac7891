const NEW_ENTRY = [
  'kind',
  'version',
  'freshFor',
  'keepFor',
  'count',
  'generation',
  'epoch',
] as const;
const COUNTER = ['action', 'limit', 'window', 'cost', 'blockFor', 'countedUntil'] as const;

/**
 * The script's operations, each with the names of its numbers. The client passes an object with these
 * fields, and the Lua function gets a table with the same ones. The commonest come first, since the
 * script tries them in this order.
 */
export const OPERATIONS = {
  fill: [...NEW_ENTRY, 'token', 'ticket', 'foundNothing'],
  limit: [...COUNTER, 'sliding', 'sparesRefusals', 'periodFrom', 'periodTo'],
  acquire: ['token', 'ttl', 'queue', 'permits'],
  unlock: ['token', 'holdFor'],
  write: NEW_ENTRY,
  delete: [],
  claim: ['token', 'unusableVersion', 'takeOverFrom'],
  bucket: [...COUNTER, 'burst'],
  hit: ['limit', 'ttl', 'blockFor'],
  append: ['deletes', 'capacity'],
  increment: [...NEW_ENTRY, 'replace'],
  add: [...NEW_ENTRY, 'replace'],
  mark: ['id', 'ttl'],
  marks: [],
  purge: ['generation'],
  read: [],
  pull: [],
  expire: [],
  touch: ['version', 'freshFor', 'keepFor'],
  renew: ['token', 'ticket'],
  release: ['token', 'keepTicket'],
  restamp: ['version', 'fromGeneration', 'fromEpoch', 'generation', 'epoch'],
  discard: ['version'],
  position: [],
  supersedes: ['generation', 'epoch'],
  since: ['generation', 'epoch', 'latest'],
  restart: ['generation'],
  extend: ['token', 'ttl'],
  wanted: [],
  readText: [],
  writeText: ['ttl', 'expects'],
  head: [],
  record: [],
} as const;

export type Operation = keyof typeof OPERATIONS;

/** An operation's numbers by name. A boolean arrives as 1 or 0. */
export type Fields<O extends Operation> = Readonly<
  Record<(typeof OPERATIONS)[O][number], number | boolean>
>;

export const OPCODES = Object.fromEntries(
  Object.keys(OPERATIONS).map((name, index) => [name, index + 1]),
) as Record<Operation, number>;

/**
 * The parts of the script that a batch has to ask for, each with its flag. Redis makes a script's
 * functions anew at each call, so a batch of entries does not pay for limits and locks.
 */
export const Part = { entries: 1, limits: 2, locks: 4, texts: 8, inspection: 16 } as const;

/** The operations that are not in the part for entries. */
const OTHER_PARTS: [part: number, operations: Operation[]][] = [
  [Part.limits, ['limit', 'bucket', 'hit']],
  [Part.locks, ['acquire', 'extend', 'unlock', 'wanted']],
  [Part.texts, ['readText', 'writeText']],
  [Part.inspection, ['head', 'record']],
];

export const PART_OF = Object.fromEntries(
  (Object.keys(OPERATIONS) as Operation[]).map((name) => [
    name,
    OTHER_PARTS.find(([, operations]) => operations.includes(name))?.[0] ?? Part.entries,
  ]),
) as Record<Operation, number>;
