import { checkNames, invalid, toFunction } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import type { Class } from './classes.js';

/** How instances of a class, or of its subclasses, join a derived key. */
export interface ArgumentKey<T = unknown> {
  /** The class. Required. */
  type: Class<T>;
  /** Gives, as plain data, all of the instance that a result can depend on. Required. */
  key(this: void, instance: T): unknown;
}

/** A class of the `argumentKeys` option, under the name that stands for it in keys. */
export interface ListedClass {
  readonly name: string;
  readonly key: (instance: never) => unknown;
}

/** The module's `argumentKeys`, checked. */
export class ArgumentKeys {
  private readonly byPrototype = new Map<unknown, ListedClass>();

  constructor(given: readonly ArgumentKey[]) {
    if (!Array.isArray(given as unknown))
      throw invalid('argumentKeys', 'an array of `{ type, key }`', given);
    for (const [index, item] of given.entries()) {
      checkNames(item, ['type', 'key'], 'argumentKeys[]');
      const { name, prototype } = toFunction(item.type, 'argumentKeys[].type');
      if (!prototype) throw invalid('argumentKeys[].type', 'a class', item.type);
      if (this.byPrototype.has(prototype))
        throw new ConfigurationError(`\`argumentKeys\` lists ${name} twice. Keep one of them.`);
      const hasNamesake = given.some((other) => other !== item && other?.type?.name === name);
      const key = toFunction(item.key, 'argumentKeys[].key');
      this.byPrototype.set(prototype, { name: hasNamesake ? `${name}#${index}` : name, key });
    }
  }

  /** The nearest listed class of the value's. */
  of(value: object): ListedClass | undefined {
    if (this.byPrototype.size === 0) return undefined;
    let prototype = Reflect.getPrototypeOf(value);
    while (prototype && !this.byPrototype.has(prototype))
      prototype = Reflect.getPrototypeOf(prototype);
    return this.byPrototype.get(prototype);
  }
}
