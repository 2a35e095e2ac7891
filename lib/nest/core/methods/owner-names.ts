import { digest } from '../../../support/ids.js';
import { sourcesOf, type Class } from '../../../values/classes.js';

/**
 * The names that stand for classes in derived keys. They must be the same on every node, and
 * differ between classes. A class goes by its own name unless another in the app shares that.
 */
export class OwnerNames {
  private readonly byClass = new WeakMap<object, string>();
  private readonly byInstance = new WeakMap<object, string>();
  private readonly taken = new Set<string>();

  /** Boot is over. Nodes meet any further classes in an order of their own. */
  sealed = false;

  /** Call it with the classes in the order of the app's modules, which is the same on each node. */
  declare(classes: ReadonlyMap<Class, string>): void {
    if (this.sealed) return;
    const all = [...classes.keys()];
    for (const [type, module] of classes) {
      if (this.byClass.has(type)) continue;
      const isShared =
        this.taken.has(type.name) ||
        all.some((other) => other !== type && other.name === type.name);
      this.assign(type, isShared ? `${module}/${type.name}` : type.name);
    }
  }

  /** For one of several providers of a class, which may each give other results. */
  declareInstance(instance: object, token: string): void {
    if (!this.byInstance.has(instance)) this.byInstance.set(instance, `@${token}`);
  }

  /** A class that boot did not see is named by its source, since nodes load such classes in any order. */
  ofClass(type: Class): string {
    return (
      this.byClass.get(type) ??
      this.assign(type, `${type.name}#${digest(sourcesOf(type).join('')).slice(0, 8)}`)
    );
  }

  ofInstance(instance: object): string {
    return this.ofClass(instance.constructor) + (this.byInstance.get(instance) ?? '');
  }

  private assign(type: Class, wanted: string): string {
    let name = wanted;
    for (let ordinal = 2; this.taken.has(name); ordinal++) name = `${wanted}~${ordinal}`;
    this.taken.add(name);
    this.byClass.set(type, name);
    return name;
  }
}
