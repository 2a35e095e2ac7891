// Warnings of options that are valid, and probably not meant as they are read. Such an option keeps
// its meaning, since stored names and the other nodes of a rolling deploy depend on it.
import type { Log } from './log.js';

/** Options whose text is a name or an address, or whose content is not options of ours. */
// prettier-ignore
const NOT_AMOUNTS = new Set([
  'key', 'name', 'cache', 'version', 'tenant', 'message', 'keyPrefix', 'nodeId', 'redis', 'store', 'backplane',
  'classes', 'codecs', 'serializer', 'logger', 'clock', 'vary', 'headers', 'client', 'argumentKeys', 'tracker', 'signal', 'label',
]);
// prettier-ignore
const DURATIONS = new Set([
  'ttl', 'negativeTtl', 'jitter', 'maxAge', 'throttle', 'staleWhileRevalidate', 'before', 'softTimeout', 'hardTimeout',
  'lockTimeout', 'failSafeMaxAge', 'window', 'blockFor', 'wait', 'minHold', 'shutdownGrace', 'replicaLag',
  'sweepInterval', 'retryDelay', 'openFor', 'refreshThreshold',
]);
/** A size of up to this many bytes was most likely meant in megabytes. */
const TINY_SIZE = 4096;
const MAX_DEPTH = 3;
/** A call may compute its option, so only this many values of one option get a warning. */
const MAX_VALUES = 3;
const SPACE = ' '.charCodeAt(0);
const LOWER_A = 'a'.charCodeAt(0);

/** Words the end of a warning. It is a function so that a call which has had its warning builds no text. */
type Misreading = (amount: number) => string;

const AS_MINUTES: Misreading = (amount) =>
  `is read as ${amount} minute(s). Write 'min' for minutes, and days for months, as in '30d'`;
const AS_DECIMAL: Misreading = (amount) =>
  `is read as ${amount}. Leave out the dot if it separates thousands`;
const AS_MILLISECONDS: Misreading = (amount) =>
  `is in milliseconds. Write '${amount}s' for seconds, or '${amount}ms' to keep it`;
const AS_NO_JITTER: Misreading = (amount) =>
  `is read as milliseconds, which is no jitter. For a share of the TTL, write '${Number((amount * 100).toPrecision(6))}%'`;
const AS_BYTES: Misreading = (amount) =>
  `is read as ${amount} bytes, so next to nothing is cached. For megabytes, write ${amount} * 1024 * 1024`;
const WITH_SPACE: Misreading = () =>
  'is read as a tag that starts with a space. Trim the parts of a list that is split at its commas';

function misreadingOfNumber(name: string, amount: number): Misreading | undefined {
  if (amount > TINY_SIZE || amount === 0) return undefined;
  if (name === 'jitter') return amount < 1 ? AS_NO_JITTER : undefined;
  // A number that was meant as seconds would all but turn the limit off.
  if (name === 'window' || name === 'blockFor') return amount < 1000 ? AS_MILLISECONDS : undefined;
  return name === 'maxSize' || name === 'maxValueSize' ? AS_BYTES : undefined;
}

function misreadingOfText(name: string, text: string): Misreading | undefined {
  // Most text ends in a unit or is a word.
  if (text.charCodeAt(text.length - 1) >= LOWER_A || NOT_AMOUNTS.has(name)) return undefined;
  const amount = Number(text);
  if (Number.isNaN(amount)) return /^\s*[\d.]+ *M\s*$/.test(text) ? AS_MINUTES : undefined;
  if (amount < 1000 && text.length > 4 && /^\s*[1-9]\d*\.\d{3}\s*$/.test(text)) return AS_DECIMAL;
  // Text has no type that names its unit. Whole thousands, such as '30000', show that it is known.
  const mayBeSeconds = amount % 1000 > 0 && DURATIONS.has(name);
  return misreadingOfNumber(name, amount) ?? (mayBeSeconds ? AS_MILLISECONDS : undefined);
}

/** Where options were given: once, as to the module or a decorator, or with each call. */
export class OptionsSource {
  constructor(
    /** Starts each warning. */
    private readonly where: string,
    private readonly log: Log,
    private readonly isCall = true,
  ) {}

  /** Warns of each misread option. Calls come through here, so a usual value costs only a comparison or two. */
  check(options: object, group?: string, depth = 0): void {
    for (const name in options) {
      const value = (options as Record<string, unknown>)[name];
      let misreading: Misreading | undefined;
      if (typeof value === 'string') misreading = misreadingOfText(name, value);
      else if (typeof value === 'number') misreading = misreadingOfNumber(name, value);
      else if (typeof value === 'object' && value) this.checkGroup(name, value, depth);
      if (misreading) this.warn(misreading, name, value as string | number, group);
    }
  }

  private checkGroup(name: string, value: object, depth: number): void {
    if (name === 'tags') return this.checkTags(value);
    // An L1 of the app's own has `get`, and fields that are not ours.
    if (depth >= MAX_DEPTH || NOT_AMOUNTS.has(name) || 'get' in value) return;
    if (!Array.isArray(value)) return this.check(value, name, depth + 1);
    for (const item of value) this.check(item as object, name, depth + 1);
  }

  /** `split(',')` leaves a space before each tag but the first. */
  private checkTags(tags: object): void {
    if (!Array.isArray(tags)) return;
    for (let index = 1; index < tags.length; index++) {
      const tag: unknown = tags[index];
      if (typeof tag === 'string' && tag.charCodeAt(0) === SPACE)
        this.warn(WITH_SPACE, 'tags', tag);
    }
  }

  private warn(misreading: Misreading, name: string, value: string | number, group?: string): void {
    if (!isNews(this.log, name, value, this.isCall ? this.where : undefined)) return;
    const place = group ? `\`${group}\` in ${this.where}` : this.where;
    const shown = typeof value === 'string' ? `'${value.trimEnd()}'` : value;
    this.log.warnOnce(`${place}: \`${name}: ${shown}\` ${misreading(parseFloat(String(value)))}.`);
  }
}

/** The values of each option that a cache has warned of. `call` is undefined for a warning at boot. */
const warned = new WeakMap<Log, Map<string, { value: unknown; call: string | undefined }[]>>();

/** Notes a warning. False if a call's would repeat one, as when a decorator passes its options to a service. */
function isNews(log: Log, name: string, value: unknown, call: string | undefined): boolean {
  const byName = warned.get(log) ?? warned.set(log, new Map()).get(log)!;
  const earlier = byName.get(name) ?? byName.set(name, []).get(name)!;
  let others = 0;
  for (const one of earlier) {
    if (one.value === value && (one.call ?? call) === call) return call === undefined;
    if (call !== undefined && one.call === call && ++others >= MAX_VALUES) return false;
  }
  earlier.push({ value, call });
  return true;
}

/** Warns of each misread option of a module or a decorator. */
export function warnOfMisreadings(options: object, where: string, log: Log): void {
  new OptionsSource(where, log, false).check(options);
}
