import type { Runtime } from '../../../runtime/runtime.js';
import { checkKey, invalid } from '../../../support/checks.js';
import { digest } from '../../../support/ids.js';
import { isNamedDependency } from '../../../node/tracker.js';
import type { Class } from '../../../values/classes.js';
import type { CacheRegistry } from '../registry.js';
import type { JoinPoint } from '../types.js';
import { hasMutableArguments } from './deferred-call.js';
import { Watched } from './inputs.js';

// A `key` or `tags` function builds names from arguments, and arguments come from visitors. Whatever
// they send must give a name, or a bypass, and never an error.

const OBJECT_TEXT = '[object Object]';
const SEARCH_DEPTH = 4;
const MAX_HEAD = 200;
const HASHED = '#hashed:';
const HASHED_LENGTH = HASHED.length + digest('').length;

/** The text, or its hash if the store would refuse it. Every decorator gives the same for one text. */
export function toName(text: string, { maxKeyLength }: Runtime): string {
  const isFit =
    text !== '' &&
    text.length <= maxKeyLength &&
    text.isWellFormed() &&
    !text.includes(OBJECT_TEXT);
  if (isFit && !looksHashed(text)) return text;
  // Its first parts stay, for `deleteByPrefix`.
  const [head] = /^(?:[^[\ud800-\udfff]*:)?/.exec(
    text.slice(0, Math.min(MAX_HEAD, maxKeyLength - HASHED_LENGTH)),
  )!;
  return head + HASHED + digest(JSON.stringify(text));
}

/** Such a text is hashed too, or a visitor could write another text's entry. */
export function looksHashed(text: string): boolean {
  return text.length >= HASHED_LENGTH && text.startsWith(HASHED, text.length - HASHED_LENGTH);
}

/**
 * What a `key` or `tags` function has given, as a name. Undefined if different calls may have come
 * to the same: it is no text, or an object went into it. That is an error if no visitor can be the cause.
 */
export function nameFrom(
  given: unknown,
  what: 'key' | 'tag',
  point: JoinPoint,
): string | undefined {
  const { method, args } = point.invocation;
  const { decorator } = point.aspect;
  const isOnHandler = method.isHandler;
  // A service that is handed its whole key has a caller who built it wrongly.
  const hasObjectText = typeof given === 'string' && given.includes(OBJECT_TEXT);
  const isBuiltHere = hasObjectText && (isOnHandler || !args.includes(given));
  const isFromTextArgument =
    isBuiltHere && args.some((arg) => typeof arg === 'string' && arg.includes(OBJECT_TEXT));
  const isExact =
    typeof given === 'string' &&
    (!hasObjectText || (isFromTextArgument && args.every((arg) => Object(arg) !== arg)));
  if (isExact) {
    if (what === 'key' && /\bundefined\b/.test(given))
      point.warn(
        `: a key has "undefined" in it, so different calls may share it. Check the \`key\` of @${decorator}.`,
      );
    return toName(given, point.runtime);
  }
  const mayBeVisitors = isOnHandler ? !(given instanceof Promise) : isBuiltHere;
  if (!mayBeVisitors) point.labelErrors(() => checkKey(given, Infinity, what));
  point.warn(
    `: a ${what} of @${decorator} is not text, or was built from an object. Validate the input, or build it from the object's fields.`,
  );
  return undefined;
}

/** As `nameFrom`, for a tag, a lock or a limit: there, calls that share a name come to no harm. */
export function sharedNameFrom(given: unknown, what: 'key' | 'tag', point: JoinPoint): string {
  return nameFrom(given, what, point) ?? toName(looseText(given), point.runtime);
}

/** What a `tags` function has given, as names. */
export function tagsFrom(given: unknown, point: JoinPoint): string[] {
  if (given === undefined) return [];
  if (!Array.isArray(given) && !point.invocation.method.isHandler) {
    point.labelErrors(() => {
      throw invalid('tags', 'an array of strings', given);
    });
  }
  // A hash of a `rowTag` would name no row.
  return [given]
    .flat()
    .map((tag) => (isNamedDependency(tag) ? tag : sharedNameFrom(tag, 'tag', point)));
}

/** Undefined, with a warning, if there are too many tags for one entry. */
export function fitTags(tags: string[], point: JoinPoint): string[] | undefined {
  const { maxTags } = point.runtime;
  const distinct = tags.length > maxTags ? [...new Set(tags)] : tags;
  if (distinct.length <= maxTags) return distinct;
  point.warn(
    ': a result has more than `limits.maxTags` tags, so it is not stored. Use broader tags, or raise the limit.',
  );
  return undefined;
}

/** Watches a `key` option that has given `atCall`. Undefined if its arguments cannot change. */
export function watchKey(key: unknown, atCall: unknown, point: JoinPoint): Watched | undefined {
  const { invocation } = point;
  if (typeof key !== 'function' || !hasMutableArguments(invocation)) return undefined;
  const watched = new Watched(() => looseText(point.fromArguments(key)), looseText(atCall));
  return invocation.method.inputsOf(invocation).watch(watched, () => {
    if (invocation.inputs!.pinned?.isIntact !== false)
      point.warn(
        ': its `key` changed between a call and the start of the method, which may work on the wrong row. ' +
          'Give each call arguments of its own.',
      );
  });
}

/** `5` and `['5']` reach the same row as `'5'`, so they get its name. */
export function looseText(value: unknown): string {
  if (Array.isArray(value))
    return value
      .flat(SEARCH_DEPTH)
      .map((item) => (Array.isArray(item) ? '' : looseText(item)))
      .join();
  return typeof value === 'object' && value !== null ? OBJECT_TEXT : String(value);
}

/** What stands for the class in the name of a lock or a limit that has no `key`. */
export function defaultKeyOf(
  type: Class,
  name: string,
  registry: CacheRegistry,
  { log }: Runtime,
): string {
  const { ofLocksAndLimits, isAmbiguous } = registry.names.ofClass(type);
  if (isAmbiguous) {
    log.warnOnce(
      `${type.name}.${name}: nothing tells this class from another of its name, so a deploy may mix up their locks and limits. Pass a \`key\` that tells them apart.`,
    );
  }
  return `${ofLocksAndLimits}.${name}`;
}
