import { hash } from 'node:crypto';
import { dispatch } from './dispatch.js';
import { ENTRIES } from './entries.js';
import { INSPECTION } from './inspection.js';
import { LIMITS } from './limits.js';
import { inlineConstants, usedBy } from './link.js';
import { LOCKS } from './locks.js';
import { LOG } from './log.js';
import { MARKS } from './marks.js';
import { OPERATIONS, Part, PART_OF, type Operation } from './operations.js';
import { PRELUDE } from './prelude.js';
import { TEXTS } from './texts.js';

/** A Lua script, and the digest by which Redis knows it. */
export interface Script {
  readonly source: string;
  readonly sha: string;
}

/** The operations that apps make all day. Each has a script of its own, with only the Lua that it uses. */
const COMMON = [
  'fill',
  'claim',
  'write',
  'delete',
  'limit',
  'bucket',
  'acquire',
  'unlock',
] as const;

const SOURCES: [part: number, source: string][] = [
  [Part.entries, LOG + ENTRIES],
  [Part.limits, LIMITS],
  [Part.locks, LOCKS],
  [Part.texts, TEXTS],
  [Part.inspection, INSPECTION],
];

const ALL = Object.keys(OPERATIONS) as Operation[];
const START = `${PRELUDE}${ALL.map((name) => `local do_${name}\n`).join('')}${MARKS}`;

function scriptOf(lua: string): Script {
  const source = inlineConstants(lua);
  return { source, sha: hash('sha1', source, 'hex') };
}

function generalScript(): Script {
  const parts = SOURCES.map(([part, lua]) => `if parts % ${2 * part} >= ${part} then${lua}end\n`);
  return scriptOf(START + parts.join('') + dispatch(ALL));
}

function ownScript(operation: Operation): Script {
  const [, lua] = SOURCES.find(([part]) => part === PART_OF[operation])!;
  const program = dispatch([operation]);
  return scriptOf(usedBy(program, START + lua) + program);
}

let made: ReadonlyMap<Operation | 'any', Script> | undefined;

/** The scripts, under the operation that each runs. They are made when an app first uses Redis. */
export function scripts(): ReadonlyMap<Operation | 'any', Script> {
  return (made ??= new Map<Operation | 'any', Script>([
    ['any', generalScript()],
    ...COMMON.map((operation) => [operation, ownScript(operation)] as const),
  ]));
}

/** The smallest script that can run this batch. */
export function scriptFor(batch: readonly { readonly operation: Operation }[]): Script {
  const first = batch[0].operation;
  const isMixed = batch.some(({ operation }) => operation !== first);
  const all = scripts();
  return (isMixed ? undefined : all.get(first)) ?? all.get('any')!;
}
