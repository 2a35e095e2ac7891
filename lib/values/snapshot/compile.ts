import type { KnownType } from '../type-registry.js';
import type { Kind } from './kind.js';

interface Compilable {
  readonly form: string;
  readonly type?: KnownType | undefined;
  readonly names: readonly string[];
  readonly nests: readonly boolean[];
}

export interface Builders extends Pick<Kind, 'build' | 'promiseOf'> {
  /** Adds the values of an object of this shape to `slots`. */
  read: (object: object, slots: unknown[]) => void;
}

let compiled = 0;
let isAllowed = true;

/**
 * Functions that build and read objects of one shape, several times as fast as a loop over its names.
 * Their source is made of fixed text and counters: the names and the class are passed as arguments.
 * Undefined where the process forbids code generation.
 */
export function compileBuilders({ form, type, names, nests }: Compilable): Builders | undefined {
  if (!isAllowed) return undefined;
  const values = names.map((_, i) =>
    nests[i]
      ? `typeof (slot = slots[at + ${i}]) !== 'object' || slot === null ? slot : slot.build(cursor)`
      : `slots[at + ${i}]`,
  );
  // V8 shares what it learns among functions with one source, so each has a name of its own.
  const id = ++compiled;
  // Plain objects come from a constructor too: a literal with computed names is very slow on Node 24.
  const making = `const { slots, at } = cursor; let slot; cursor.at = at + ${names.length};
    const made = new Instance${id}();
    ${form === 'SelfTyped' ? 'made.constructor = type;' : ''}
    ${values.map((value, i) => `made[name${i}] = ${value};`).join(' ')}`;
  const source = `function Instance${id}() { ${roomFor(names.length)} }
    Instance${id}.prototype = (type ?? Object).prototype;
    return {
      build(cursor) { ${making} return made; },
      promiseOf(whole) {
        const cursor = { slots: whole, at: 1, shared: undefined };
        ${making} return Promise.resolve(made);
      },
      read(object, slots) { slots.push(${names.map((_, i) => `object[name${i}]`).join(', ')}); },
    };`;
  try {
    // oxlint-disable-next-line typescript/no-implied-eval
    const bind = new Function(
      'type',
      ...names.map((_, i) => `name${i}`),
      `'use strict'; ${source}`,
    );
    return (bind as (...parts: unknown[]) => Builders)(type?.type, ...names);
  } catch (error) {
    if ((error as Error).name !== 'EvalError') throw error;
    isAllowed = false;
    return undefined;
  }
}

/** V8 sizes an instance by the assignments to `this` that it sees, run or not. */
function roomFor(count: number): string {
  return `if (false) { ${Array.from({ length: count }, (_, i) => `this.room${i} = 0;`).join(' ')} }`;
}
