import type { Class } from './classes.js';

/** Stores instances of a class whose state is not in its own properties. */
export interface Codec<T = unknown, Encoded = unknown> {
  /** Names the class in stored entries. Change it when the encoding changes. */
  name: string;
  /** The class whose instances it stores. */
  type: Class<T>;
  /** Returns anything that the cache can store. */
  encode(value: T): Encoded;
  /** Rebuilds an instance from what `encode` returned. */
  decode(encoded: Encoded): T;
}
