import type { Log } from './log.js';

/** Options whose text is a name or an address, or whose content is not options of ours. */
// prettier-ignore
const NOT_AMOUNTS = new Set([
  'key', 'name', 'cache', 'tags', 'version', 'tenant', 'message', 'keyPrefix', 'nodeId', 'redis', 'store', 'backplane',
  'classes', 'codecs', 'serializer', 'logger', 'clock', 'vary', 'headers',
]);
/** A size of up to this many bytes was most likely meant in megabytes. */
const TINY_SIZE = 4096;
const MAX_DEPTH = 3;

/** How a valid value is read, if that is unlikely to be what its author meant. */
function misreadingOf(name: string, value: unknown): string | undefined {
  const text = typeof value === 'string' ? value.trim() : '';
  if (/^[\d.]+ *M$/.test(text))
    return `is read as ${parseFloat(text)} minute(s). Write 'min' for minutes, and days for months, as in '30d'`;
  if (/^[1-9]\d{0,2}\.\d{3}$/.test(text))
    return `is read as ${Number(text)}. Leave out the dot if it separates thousands`;
  const amount = typeof value === 'number' || text !== '' ? Number(value) : NaN;
  if (name === 'jitter' && amount > 0 && amount < 1)
    return `is read as milliseconds, which is no jitter. For a share of the TTL, write '${Number((amount * 100).toPrecision(6))}%'`;
  if ((name === 'maxSize' || name === 'maxValueSize') && amount <= TINY_SIZE)
    return `is read as ${amount} bytes, so next to nothing is cached. For megabytes, write ${amount} * 1024 * 1024`;
  return undefined;
}

/** Warns once of each option that is valid, and probably not meant as it is read. */
export function warnOfMisreadings(options: object, where: string, log: Log, depth = 0): void {
  for (const [name, value] of Object.entries(options) as [string, unknown][]) {
    if (NOT_AMOUNTS.has(name)) continue;
    const isGroup = Array.isArray(value) || (value as object | undefined)?.constructor === Object;
    if (isGroup && depth < MAX_DEPTH) warnOfMisreadings(value as object, where, log, depth + 1);
    const misreading = misreadingOf(name, value);
    const shown = typeof value === 'string' ? `'${value}'` : (value as number);
    if (misreading) log.warnOnce(`${where}: \`${name}: ${shown}\` ${misreading}.`);
  }
}
