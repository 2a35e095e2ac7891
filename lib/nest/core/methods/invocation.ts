import { isDeepStrictEqual } from 'node:util';
import type { Origin } from '../../../cache/entry/types.js';
import type { Runtime } from '../../../runtime/runtime.js';
import type { Invocation } from '../types.js';
import { fromArguments } from './aspects.js';

const MAX_COPY_DEPTH = 4;
const MAX_COPY_WIDTH = 100;

/**
 * One call of a method that runs later than it would have without its decorator: after a round trip
 * to L2, or in the background. By then its caller may have changed the async context, or reused an
 * object among the arguments for its next call.
 */
export class DelayedCall implements Origin {
  readonly label: string;
  /** The arguments as they were at the call, as far as they are plain data. */
  private readonly original: unknown[] | undefined;
  private readonly atCall: unknown;
  private expected: unknown;
  private isSpoiled = false;

  /** `identify` gives what must stay the same, such as the key, from the invocation as it is now. */
  constructor(
    private readonly invocation: Pick<Invocation, 'args' | 'context'> & {
      method: { label: string };
    },
    private readonly identify: () => unknown,
    identity: unknown,
  ) {
    const { args, context, method } = invocation;
    this.label = method.label;
    this.atCall = this.expected = identity;
    // A handler's arguments belong to its request alone.
    this.original = !context && args.some(isPlain) ? args.map((arg) => copyOf(arg, 0)) : undefined;
  }

  /** Puts back the arguments if they have changed. */
  holdsAtStart(): boolean {
    const { original, invocation } = this;
    if (this.identifyNow() === this.expected) return true;
    if (!original) return false;
    for (const [index, arg] of original.entries())
      if (isPlain(arg)) invocation.args[index] = copyOf(arg, 0);
    return this.identifyNow() === (this.expected = this.atCall);
  }

  before(): void {
    this.isSpoiled ||= !this.holdsAtStart();
  }

  /** The method has reached its first `await`, and may have filled in its own arguments. */
  after(): void {
    if (!this.isSpoiled) this.expected = this.identifyNow();
  }

  holdsAtEnd(): boolean {
    return !this.isSpoiled && this.identifyNow() === this.expected;
  }

  private identifyNow(): unknown {
    try {
      return this.identify();
    } catch {
      return {};
    }
  }
}

/** Whether the caller can change an argument after the call. A handler's belong to its request alone. */
export function hasMutableArguments({ context, args }: Invocation): boolean {
  return !context && args.some((arg) => Object(arg) === arg);
}

/**
 * Keeps a call's arguments in step with its `key` option, which has given `atCall`, while its decorator
 * waits. If the caller reuses a plain argument for its next call, this call gets it back as it was.
 * That happens before the wait, so that what earlier calls write to an argument stays. The result
 * says whether the arguments still give the key.
 */
export function holdArguments(
  key: unknown,
  atCall: unknown,
  invocation: Invocation,
  { log }: Runtime,
): (() => boolean) | undefined {
  if (typeof key !== 'function' || !hasMutableArguments(invocation)) return undefined;
  const { args, method } = invocation;
  const original = args.map((arg) => copyOf(arg, 0));
  const expected = textOf(atCall);
  const giveKey = (): boolean => {
    try {
      return textOf(fromArguments(key, invocation)) === expected;
    } catch {
      return false;
    }
  };
  const check = (): boolean => {
    if (giveKey()) return true;
    log.warnOnce(
      `${method.label}: its \`key\` changed between a call and the start of the method, which may work on the wrong row. ` +
        'Give each call arguments of its own.',
    );
    return false;
  };
  void Promise.resolve().then(() => {
    if (giveKey()) return;
    const live = args.splice(0, args.length, ...original);
    const helps = check();
    // A copy hides the method's writes from its caller, so it stays only in place of what has changed.
    for (const [index, arg] of live.entries())
      if (!helps || isDeepStrictEqual(arg, original[index])) args[index] = arg;
  });
  return check;
}

const textOf = (keys: unknown): string => [keys].flat().join('\n');

function isPlain(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === Array.prototype;
}

/** What is large, deep or no plain data is shared with the original. */
function copyOf(value: unknown, depth: number): unknown {
  if (!isPlain(value) || depth === MAX_COPY_DEPTH) return value;
  if (Array.isArray(value))
    return value.length > MAX_COPY_WIDTH ? value : value.map((item) => copyOf(item, depth + 1));
  const fields = Object.getOwnPropertyDescriptors(value);
  const all = Object.values(fields);
  if (all.length > MAX_COPY_WIDTH) return value;
  for (const field of all) if ('value' in field) field.value = copyOf(field.value, depth + 1);
  return Object.defineProperties({}, fields);
}
