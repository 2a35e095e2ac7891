// From 13 characters, V8 makes a substring as a view that keeps its whole parent alive: a title that
// was cut from a page holds the page. So the cache copies the strings that it keeps.

export const SHORTEST_VIEW = 13;
/** What V8 spends on a string besides its characters: a header, or a view. */
export const STRING_OVERHEAD = 28;

const WIDE = /[\u0100-\uffff]/;
const scratch = Buffer.allocUnsafeSlow(64 * 1024);

/** Whether it needs two bytes for each character. */
export function isWide(text: string): boolean {
  return WIDE.test(text);
}

export function sizeOfText(text: string): number {
  return isWide(text) ? 2 * text.length : text.length;
}

/** An equal string that holds on to nothing else. */
export function detach(text: string): string {
  if (text.length < SHORTEST_VIEW) return text;
  const encoding = isWide(text) ? 'utf16le' : 'latin1';
  if (2 * text.length > scratch.length) return Buffer.from(text, encoding).toString(encoding);
  return scratch.toString(encoding, 0, scratch.write(text, 0, encoding));
}

/**
 * Detaches the strings at these places in one go, as views of one new text. Wide ones get a text of
 * their own, so that they do not double the size of the others. Returns the bytes of the texts.
 */
export function detachAll(slots: unknown[], places: readonly number[]): number {
  let text = '';
  for (const place of places) text += slots[place] as string;
  if (!isWide(text)) return repoint(slots, places, text);
  const groups = [false, true].map((wide) =>
    places.filter((place) => isWide(slots[place] as string) === wide),
  );
  const [narrow, wide] = groups.map((group) =>
    repoint(slots, group, group.map((place) => slots[place]).join('')),
  );
  return narrow + 2 * wide;
}

function repoint(slots: unknown[], places: readonly number[], joined: string): number {
  const text = detach(joined);
  let at = 0;
  for (const place of places)
    slots[place] = text.slice(at, (at += (slots[place] as string).length));
  return at;
}
