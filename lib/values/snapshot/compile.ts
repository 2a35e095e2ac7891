import type { KnownType } from '../type-registry.js';
import type { Cursor } from './kind.js';

interface Compilable {
  readonly form: string;
  readonly type?: KnownType | undefined;
  readonly names: readonly string[];
  readonly nests: readonly boolean[];
}

let compiled = 0;
let isAllowed = true;

/**
 * A function that builds objects of one shape, several times as fast as a loop over its names.
 * Its source is made of fixed text and counters: the names and the class are passed as arguments.
 * Undefined where the process forbids code generation.
 */
export function compileBuilder({
  form,
  type,
  names,
  nests,
}: Compilable): ((cursor: Cursor) => unknown) | undefined {
  if (!isAllowed) return undefined;
  const values = names.map((_, i) =>
    nests[i]
      ? `typeof (slot = slots[at + ${i}]) !== 'object' || slot === null ? slot : slot.build(cursor)`
      : `slots[at + ${i}]`,
  );
  const opening = `const { slots, at } = cursor; let slot; cursor.at = at + ${names.length};`;
  // V8 shares what it learns among functions with one source, so each has a name of its own.
  const id = ++compiled;
  // Plain objects come from a constructor too: a literal with computed names is very slow on Node 24.
  const source = `function Instance${id}(cursor) {
           ${opening} ${form === 'SelfTyped' ? 'this.constructor = type;' : ''}
           ${values.map((value, i) => `this[name${i}] = ${value};`).join(' ')}
           ${roomFor(names.length)}
         }
         Instance${id}.prototype = (type ?? Object).prototype;
         return function build${id}(cursor) { return new Instance${id}(cursor); }`;
  try {
    // oxlint-disable-next-line typescript/no-implied-eval
    const bind = new Function(
      'type',
      ...names.map((_, i) => `name${i}`),
      `'use strict'; ${source}`,
    );
    return (bind as (...parts: unknown[]) => (cursor: Cursor) => unknown)(type?.type, ...names);
  } catch (error) {
    if ((error as Error).name !== 'EvalError') throw error;
    isAllowed = false;
    return undefined;
  }
}

/** V8 sizes an instance by the assignments to `this` that it sees, run or not. */
function roomFor(count: number): string {
  return `if (at < 0) { ${Array.from({ length: count }, (_, i) => `this.room${i} = 0;`).join(' ')} }`;
}
