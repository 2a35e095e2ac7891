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
 * Saves the arguments of a call whose `key` option has given `atCall`, and which now has to wait. It returns
 * a function that puts them back if they no longer give that key, and says whether they then do.
 */
export function holdArguments(
  key: unknown,
  atCall: unknown,
  invocation: Invocation,
  { log }: Runtime,
): (() => boolean) | undefined {
  if (typeof key !== 'function' || !hasMutableArguments(invocation)) return undefined;
  const joined = (keys: unknown): string => [keys].flat().join('\n');
  const identify = (): string => joined(fromArguments(key, invocation));
  const call = new DelayedCall(invocation, identify, joined(atCall));
  return () => {
    if (call.holdsAtStart()) return true;
    log.warnOnce(
      `${call.label}: its \`key\` changed between a call and the start of the method, which may work on the wrong row. ` +
        'Give each call arguments of its own.',
    );
    return false;
  };
}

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
