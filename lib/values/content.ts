/** An object's own keys and values, one after the other. */
export type Content = unknown[];

/** Gives the value of a key that is to go from `from` to `to`, and now has a third value. */
export type OnConflict = (now: unknown, from: unknown, to: unknown) => unknown;

const MISSING = Symbol('missing');

export function entriesOf(content: Content): Map<unknown, unknown> {
  const entries = new Map<unknown, unknown>();
  for (let at = 0; at < content.length; at += 2) entries.set(content[at], content[at + 1]);
  return entries;
}

export const valuesIn = (content: Content): unknown[] => content.filter((_, at) => at % 2 === 1);

export function isSame(a: Content, b: Content | undefined): boolean {
  return a.length === b?.length && a.every((value, at) => Object.is(value, b[at]));
}

/** Whether the later content is the earlier one, with nothing but additions. */
export const isKeptIn = (earlier: Content, later: Content | undefined): boolean =>
  isSame(earlier, later?.slice(0, earlier.length));

/** An object's content with the same changes that lead from `from` to `to`. */
export function patch(
  object: object,
  content: Content,
  from: Content,
  to: Content,
  onConflict: OnConflict,
): Content {
  if (isSame(content, from)) return to;
  if (Array.isArray(object)) return patchList(valuesIn(content), valuesIn(from), valuesIn(to));
  const [entries, old, wanted] = [content, from, to].map(entriesOf);
  for (const key of new Set([...old.keys(), ...wanted.keys()])) {
    const [now, was, next] = [entries, old, wanted].map((one) =>
      one.has(key) ? one.get(key) : MISSING,
    );
    if (Object.is(was, next)) continue;
    const value = Object.is(now, was) ? next : onConflict(now, was, next);
    if (value === MISSING) entries.delete(key);
    else entries.set(key, value);
  }
  return [...entries].flat();
}

/** Items move, so what lies behind the lists' common start is taken out and put in by value. */
function patchList(items: unknown[], from: unknown[], to: unknown[]): Content {
  let common = 0;
  while (common < Math.min(from.length, to.length) && Object.is(from[common], to[common])) common++;
  for (const gone of from.slice(common)) {
    const at = items.lastIndexOf(gone);
    if (at >= 0) items.splice(at, 1);
  }
  return [...[...items, ...to.slice(common)].entries()].flat();
}
