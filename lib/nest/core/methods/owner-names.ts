import { inspect } from 'node:util';
import { digest, randomId } from '../../../support/ids.js';
import { sourcesOf, type Class } from '../../../values/classes.js';
import { metadata, methodsOf } from '../metadata.js';

/** What stands for a class in the names that decorators derive. */
export interface OwnerName {
  /** For entries. It never stands for another class on another node, even at the price of misses. */
  readonly ofEntries: string;
  /** For locks and limits. It is the same on every node, and where it can be in every build. */
  readonly ofLocksAndLimits: string;
  /** Nothing that other nodes can see tells the class from another, so its entries are this process's own. */
  readonly isAmbiguous: boolean;
}

/** One provider's instance of a decorated class. */
export interface ProvidedInstance {
  readonly instance: object;
  readonly token: unknown;
  readonly module: string;
}

/**
 * The names that stand for classes in derived keys. A class goes by its own name where that can be
 * relied on. No entry's name depends on the order of providers, which the next deploy may change.
 */
export class OwnerNames {
  /** Boot is over. Nodes meet any further classes in an order of their own. */
  sealed = false;
  private readonly byClass = new WeakMap<object, OwnerName>();
  private readonly byInstance = new WeakMap<object, { suffix: string; isAmbiguous: boolean }>();
  private readonly declared = new Map<Class, string>();
  private readonly late = new Set<string>();
  /** How many classes would have had each name for their locks and limits. */
  private readonly uses = new Map<string, number>();
  private build: string | undefined;

  /** `classes` get names. `everything` is all that the app provides. */
  declare(
    classes: ReadonlyMap<Class, Omit<ProvidedInstance, 'instance'>>,
    everything: readonly Class[],
  ): void {
    if (this.sealed) return;
    const added = [...classes].filter(([type]) => !this.byClass.has(type));
    for (const [type, { module }] of added) this.declared.set(type, module);
    const named = added.map(([type, { module, token }]) => ({
      type,
      token,
      name: this.nameOf(type, module, everything),
    }));
    for (const { type, token, name } of named) {
      const isShared = named.some(
        (other) => other.type !== type && other.name.ofLocksAndLimits === name.ofLocksAndLimits,
      );
      const byToken =
        isShared && token !== type
          ? `@${typeof token === 'function' ? token.name : String(token)}`
          : '';
      this.byClass.set(type, {
        ...name,
        ofLocksAndLimits: this.numbered(name.ofLocksAndLimits + byToken),
      });
    }
  }

  /** Several providers of one class may each give other results. */
  declareInstances(provided: readonly ProvidedInstance[]): void {
    const distinct = provided.filter(
      ({ instance }, index) => provided.findIndex((other) => other.instance === instance) === index,
    );
    const tokenOf = ({ token }: ProvidedInstance): string =>
      typeof token === 'function' ? this.ofClass(token).ofEntries : String(token);
    for (const one of distinct) {
      const siblings = distinct.filter(
        (other) => other !== one && other.instance.constructor === one.instance.constructor,
      );
      if (siblings.length === 0 || this.byInstance.has(one.instance)) continue;
      const alike = siblings.filter((other) => tokenOf(other) === tokenOf(one));
      const isAmbiguous = alike.some(({ module }) => module === one.module || module.length <= 2);
      const place = isAmbiguous ? `${randomId()}/` : alike.length > 0 ? `${one.module}/` : '';
      this.byInstance.set(one.instance, { suffix: `@${place}${tokenOf(one)}`, isAmbiguous });
    }
  }

  /** A class that boot did not see is named by its source, since nodes load such classes in any order. */
  ofClass(type: Class): OwnerName {
    let name = this.byClass.get(type);
    if (!name) {
      const bySource = `${type.name}#${sourceDigest(type)}`;
      const isAmbiguous = this.late.has(bySource) || isMinified(type);
      this.late.add(bySource);
      const ofLocksAndLimits = isMinified(type) ? `#${outlineDigest(type)}` : bySource;
      name = {
        ofEntries: isAmbiguous ? `${bySource}#${randomId()}` : bySource,
        ofLocksAndLimits,
        isAmbiguous,
      };
      this.byClass.set(type, name);
    }
    return name;
  }

  ofInstance(instance: object): OwnerName {
    const name = this.ofClass(instance.constructor);
    const own = this.byInstance.get(instance);
    if (!own) return name;
    return {
      ...name,
      ofEntries: name.ofEntries + own.suffix,
      isAmbiguous: name.isAmbiguous || own.isAmbiguous,
    };
  }

  /** Look-alike classes with no token of their own differ only in their order, which all nodes of one build share. */
  private numbered(name: string): string {
    const count = (this.uses.get(name) ?? 0) + 1;
    this.uses.set(name, count);
    return count === 1 ? name : `${name}#${count}`;
  }

  private nameOf(type: Class, module: string, everything: readonly Class[]): OwnerName {
    const others = [...this.declared].filter(([other]) => other !== type);
    const namesakes = others.filter(([other]) => other.name === type.name);
    const twins = namesakes.filter(([, home]) => home === module).map(([other]) => other);
    const isAmbiguous = twins.some((twin) => sourceDigest(twin) === sourceDigest(type));
    const name = namesakes.length > 0 ? `${module}/${type.name}` : type.name;
    const unique = isAmbiguous ? randomId() : sourceDigest(type);
    // The outline survives a build, but two jobs that share a lock by mistake would skip each other.
    const counter = (): string => {
      const outline = outlineDigest(type);
      const isShared = others.some(([other]) => outlineDigest(other) === outline);
      return isShared ? `#${outline}#${digest(describe(type)).slice(0, 8)}` : `#${outline}`;
    };
    if (isMinified(type)) {
      // The next build may give the name to another class.
      this.build ??= digest(everything.map(describe).join('\n')).slice(0, 12);
      return {
        ofEntries: `${name}#${this.build}#${unique}`,
        ofLocksAndLimits: counter(),
        isAmbiguous,
      };
    }
    if (twins.length > 0)
      return {
        ofEntries: `${name}#${unique}`,
        ofLocksAndLimits: name + counter(),
        isAmbiguous,
      };
    // A bundler numbers classes of one name in the order of their imports.
    const isNumbered = others.some(
      ([other]) => isNumberedCopy(other.name, type.name) || isNumberedCopy(type.name, other.name),
    );
    const ofEntries = isNumbered
      ? `${module}/${type.name}#${digest(describe(type)).slice(0, 8)}`
      : name;
    return { ofEntries, ofLocksAndLimits: name, isAmbiguous };
  }
}

/** A minified class may have lines too, inside a template, but none that is indented. */
function isMinified(type: Class): boolean {
  const [source] = sourcesOf(type);
  return stableName(type) === '' || (type.name.length <= 3 && !/^[^`]*\n\s/.test(source));
}

/** Empty for the name that Nest's `mixin()` makes up, which differs from process to process. */
function stableName({ name }: Class): string {
  return /^[\da-f]{21}$/.test(name) ? '' : name;
}

function isNumberedCopy(name: string, original: string): boolean {
  return name.startsWith(original) && /^[$_]?\d+$/.test(name.slice(original.length));
}

function sourceDigest(type: Class): string {
  return digest(sourcesOf(type).join('')).slice(0, 8);
}

/** What the class is given: two classes of one source can differ in that alone. */
function dependenciesOf(type: Class): unknown[] {
  const injected = [
    ...(metadata<{ param: unknown }[]>('self:paramtypes', type) ?? []).map(({ param }) => param),
    ...(metadata<{ type: unknown }[]>('self:properties_metadata', type) ?? []).map(
      (property) => property.type,
    ),
  ];
  return [...(metadata<unknown[]>('design:paramtypes', type) ?? []), ...injected];
}

function describe(type: Class): string {
  const texts = dependenciesOf(type).map((token) =>
    typeof token === 'function'
      ? `${token.name} ${sourceDigest(token)}`
      : inspect(token, { depth: 0 }),
  );
  return JSON.stringify([stableName(type), sourceDigest(type), metadata('path', type), texts]);
}

/** Of what a minifier leaves alone: the path, the names of the methods, and tokens that are text. */
function outlineDigest(type: Class): string {
  const methods = [...methodsOf(type.prototype as object).keys()].map(String).sort();
  const tokens = dependenciesOf(type).filter(
    (token) => typeof token === 'string' || typeof token === 'symbol',
  );
  return digest(JSON.stringify([metadata('path', type), methods, tokens.map(String)])).slice(0, 8);
}
