// The default encoding: a snapshot's slots, one after another. docs/stored-format.md has the bytes.

/** How many slots there are, and the bytes of the tags, the narrow text and the list of kinds in that. */
export const SLOTS_HEADER = 16;

/** The first byte of a slot. */
export const Tag = {
  undefined: 0,
  null: 1,
  false: 2,
  true: 3,
  int32: 4,
  float64: 5,
  narrow: 6,
  wide: 7,
  bigint: 8,
  bytes: 9,
  kind: 10,
  shared: 11,
  cyclic: 12,
  reference: 13,
  /** From here on, each tag holds its own number: a kind's index, an integer, or a narrow string's length. */
  firstKind: 32,
  firstInteger: 64,
  firstLength: 128,
} as const;

export const INLINE_KINDS = Tag.firstInteger - Tag.firstKind;
export const INLINE_INTEGERS = Tag.firstLength - Tag.firstInteger;
export const INLINE_LENGTHS = 256 - Tag.firstLength;
