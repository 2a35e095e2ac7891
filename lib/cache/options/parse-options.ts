import {
  checkKey,
  checkNames,
  checkObject,
  invalid,
  toBoolean,
  toChoice,
  toFunction,
  toInteger,
  toSignal,
  unknownOption,
} from '../../support/checks.js';
import type { SizeLimits } from '../../node/context.js';
import { toMilliseconds, toPeriod, toTimeout } from '../../support/duration.js';
import { ConfigurationError } from '../../support/errors.js';
import { withAdvice } from '../../support/spellings.js';
import { isNamedDependency } from '../../node/tracker.js';
import type { EntryOptions } from './entry-options.js';
import type { EagerRefresh, Jitter, ResolvedEntryOptions } from './resolved-options.js';
import { toTenantPrefix } from './tenants.js';

type Parser<T> = (value: unknown, name: string, inherited: T, limits: SizeLimits) => T;
type Parsers<T> = { [K in Exclude<keyof T, 'enabled' | 'onlyTracked' | 'runsOnce'>]: Parser<T[K]> };

/** Reads each given option over a copy of `base`. An undefined value is an omitted one. */
function merger<T extends object>(
  parsers: Parsers<T>,
  group?: string,
): (base: T, options: object, limits: SizeLimits) => T {
  const byName = new Map(
    Object.entries(parsers as Record<string, Parser<unknown>>).map(([name, parse]) => [
      name,
      { parse, label: group ? `${group}.${name}` : name },
    ]),
  );
  return (base, options, limits) => {
    const merged = { ...base } as Record<string, unknown>;
    for (const name in options) {
      const parser = byName.get(name);
      if (!parser) throw unknownOption(name, group ?? 'the entry options', [...byName.keys()]);
      const value = (options as Record<string, unknown>)[name];
      if (value === undefined) continue;
      try {
        merged[name] = parser.parse(value, parser.label, merged[name], limits);
      } catch (error) {
        throw refusal(error, value, parser, merged[name], limits);
      }
    }
    return merged as T;
  };
}

/** The parser's error, with advice. A closure inside the loop above would cost each call an allocation. */
function refusal(
  error: unknown,
  value: unknown,
  { parse, label }: { parse: Parser<unknown>; label: string },
  inherited: unknown,
  limits: SizeLimits,
): unknown {
  return withAdvice(error, value, (other) => parse(other, label, inherited, limits));
}

/** A nested group, which `true` and `false` turn on and off. */
function group<T extends { enabled: boolean }>(name: string, parsers: Parsers<T>): Parser<T> {
  const merge = merger(parsers, name);
  return (value, _name, inherited, limits) => {
    if (typeof value === 'boolean') return { ...inherited, enabled: value };
    if (typeof value === 'string') throw invalid(name, 'true, false or an object', value);
    checkObject(value, name);
    const merged = merge(inherited, value as object, limits);
    merged.enabled = true;
    return merged;
  };
}

function toTtl<T>(value: unknown, name: string, inherited: T): number | T {
  return toMilliseconds(value, name) || inherited;
}

function toPredicate(value: unknown, name: string): (error: unknown) => boolean {
  return toFunction(value as (error: unknown) => boolean, name);
}

/** Undefined unless it is a percentage, such as `'10%'`. */
function shareIn(value: unknown): number | undefined {
  const percent = typeof value === 'string' && /^\s*(\d+(?:\.\d+)?)\s*%\s*$/.exec(value);
  return percent ? Number(percent[1]) / 100 : undefined;
}

function toVerify(value: unknown, name: string): ResolvedEntryOptions['verify'] {
  if (value === 'strict' || value === false) return value;
  const share = shareIn(value);
  if (share !== undefined && share <= 1) return share;
  throw invalid(name, "'strict', false, or a share of up to 100% such as '1%'", value);
}

function toTrack(value: unknown, name: string): ResolvedEntryOptions['track'] {
  if (value === 'strict' || typeof value === 'boolean') return value;
  throw invalid(name, "true, false or 'strict'", value);
}

function toJitter(value: unknown, name: string): Jitter | undefined {
  const share = shareIn(value);
  if (share !== undefined) return { share };
  return toMilliseconds(value, name) === 0 ? undefined : { upTo: toPeriod(value, name) };
}

function toEagerRefresh(value: unknown, name: string): EagerRefresh | undefined {
  if (value === false) return undefined;
  if (typeof value === 'number' && value > 0 && value < 1) return { share: value };
  if (typeof value === 'object') {
    checkNames(value, ['before', 'beta'], name);
    const { before, beta } = value as { before?: unknown; beta?: unknown };
    if (before !== undefined && beta === undefined)
      return { before: toPeriod(before, `${name}.before`) };
    if (before === undefined && typeof beta === 'number' && beta > 0) return { beta };
  }
  throw invalid(name, 'a share between 0 and 1, `{ before }`, or `{ beta }` above 0', value);
}

function toVersion(value: unknown, name: string): string {
  if (Number.isFinite(value) || (typeof value === 'string' && value !== '')) return String(value);
  throw invalid(name, 'a number or a non-empty string', value);
}

export function toLabel(value: unknown, name: string): string {
  if (typeof value === 'string' && value !== '' && value.length <= 200) return value;
  throw invalid(name, 'a text of 1 to 200 characters', value);
}

function toTags(
  value: unknown,
  name: string,
  _inherited: unknown,
  limits: SizeLimits,
): readonly string[] {
  if (!Array.isArray(value)) throw invalid(name, 'an array of strings', value);
  const tags = (value.length > limits.maxTags ? [...new Set(value)] : value.slice()) as string[];
  if (tags.length > limits.maxTags) {
    throw new ConfigurationError(
      `An entry has ${tags.length} tags, over the limit of ${limits.maxTags}. ` +
        'Use broader tags, or raise `limits.maxTags`.',
    );
  }
  for (const tag of tags) if (!isNamedDependency(tag)) checkKey(tag, limits.maxKeyLength, 'tag');
  return tags;
}

const mergeResolved = merger<ResolvedEntryOptions>({
  ttl: toTtl,
  jitter: toJitter,
  tags: toTags,
  negativeTtl: (value, name, inherited) => (value === false ? 0 : toTtl(value, name, inherited)),
  cacheError: (value, name) => (value === false ? undefined : toPredicate(value, name)),
  failSafe: group('failSafe', { maxAge: toTtl, throttle: toMilliseconds, when: toPredicate }),
  staleWhileRevalidate: (value, name) => (value === false ? 0 : toMilliseconds(value, name)),
  eagerRefresh: toEagerRefresh,
  softTimeout: toMilliseconds,
  hardTimeout: toTimeout,
  backgroundCompletion: toBoolean,
  lockTimeout: toTimeout,
  singleFlight: (value, name) => toChoice(value, name, ['fleet', 'process', false] as const),
  allowStale: toBoolean,
  clone: toBoolean,
  signal: toSignal,
  l1: group('l1', {
    ttl: toTtl,
    read: toBoolean,
    write: toBoolean,
    size: (value, name) => toInteger(value, name, 0),
    priority: (value, name) => toChoice(value, name, ['low', 'normal', 'high', 'never'] as const),
  }),
  l2: group('l2', {
    ttl: toTtl,
    failSafeMaxAge: toTtl,
    read: toBoolean,
    write: toBoolean,
    readWhenStale: toBoolean,
    softTimeout: toMilliseconds,
    hardTimeout: toPeriod,
    background: toBoolean,
    rethrow: toBoolean,
  }),
  backplane: group('backplane', { background: toBoolean, rethrow: toBoolean }),
  waitForNodes: toBoolean,
  rethrowSerialization: toBoolean,
  verify: toVerify,
  tenant: toTenantPrefix,
  version: toVersion,
  inheritTags: toBoolean,
  track: toTrack,
  label: toLabel,
});

export function parseOptions(
  base: ResolvedEntryOptions,
  options: EntryOptions,
  limits: SizeLimits,
): ResolvedEntryOptions {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid('options', "an object such as `{ ttl: '30s' }`", options);
  }
  return mergeResolved(base, options, limits);
}

const GROUPS = ['failSafe', 'l1', 'l2', 'backplane'];

/** Merges options as they were written, into a copy that shares no array or group with them. */
export function mergeOptions(base: EntryOptions, options: EntryOptions | undefined): EntryOptions {
  const merged: Record<string, unknown> = {};
  for (const layer of [base, options ?? {}]) {
    for (const [name, value] of Object.entries(layer) as [string, unknown][]) {
      if (value === undefined || (name === 'ttl' && value === 0)) continue;
      const inherited = merged[name];
      if (GROUPS.includes(name) && value !== false) {
        const fields = Object.entries(value as object).filter(([, field]) => field !== undefined);
        const kept = typeof inherited === 'object' || value !== true;
        merged[name] = kept ? { ...(inherited as object), ...Object.fromEntries(fields) } : true;
      } else {
        merged[name] = Array.isArray(value) ? value.slice() : value;
      }
    }
  }
  return merged;
}
