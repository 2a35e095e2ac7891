import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import type { Runtime } from '../../runtime/runtime.js';
import { BoundedMap } from '../../support/bounded-map.js';
import { fitTags } from '../core/methods/names.js';
import type { JoinPoint } from '../core/types.js';
import type { CachePutOptions } from './cache-options.js';

const MAX_KEYS = 1000;

/** A `@Cached` method, and what it would store one key with. */
interface KeyReader {
  readonly label: string;
  readonly tags: readonly string[];
  readonly ttl: number;
  readonly inheritTags: boolean | undefined;
}

const byRuntime = new WeakMap<Runtime, KeyReaders>();

/**
 * The tags and TTLs that `@Cached` has lately given its keys. A hit does not look at either, so an entry
 * that `@CachePut` stores without them would outlast the evictions and the TTL that its reader relies on.
 */
export class KeyReaders {
  /** The keys that are text, with fixed tags. Every node knows them from boot. */
  private readonly declared = new Map<string, KeyReader>();
  /** By stored name, since tags may differ from one tenant to the next. */
  private readonly byKey = new BoundedMap<string, KeyReader>(MAX_KEYS);
  /** By put: the last reader whose options it lacked. */
  private readonly byPut = new WeakMap<object, KeyReader>();

  static of(runtime: Runtime): KeyReaders {
    if (!byRuntime.has(runtime)) byRuntime.set(runtime, new KeyReaders());
    return byRuntime.get(runtime)!;
  }

  declare(name: string, label: string, { tags, ttl, inheritTags }: ResolvedEntryOptions): void {
    this.declared.set(name, { label, tags, ttl, inheritTags });
  }

  note(key: string, label: string, { tags, ttl, inheritTags }: ResolvedEntryOptions): void {
    this.byKey.set(key, { label, tags, ttl, inheritTags });
  }

  /** A put's options, with what they lack of the reader's. Undefined if they seem to lack tags that are not known. `key` is the stored name. */
  complete(
    name: string,
    key: string,
    options: ResolvedEntryOptions,
    point: JoinPoint,
  ): ResolvedEntryOptions | undefined {
    const declared = this.declared.get(name);
    const known = declared ?? this.byKey.get(key);
    const reader = known ?? this.byPut.get(point.aspect);
    if (!reader) return options;
    if (reader.inheritTags && !options.inheritTags) return undefined;
    const given = point.aspect.options as CachePutOptions;
    const hasOwnTtl = (given.ttl ?? given.ttlFromResult) !== undefined;
    const ttl = hasOwnTtl ? options.ttl : Math.min(options.ttl, reader.ttl);
    const missing = reader.tags.filter((tag) => !options.tags.includes(tag));
    if (missing.length === 0 && ttl === options.ttl) return options;
    if (!known) return missing.length > 0 ? undefined : { ...options, ttl };

    // Its next key may be one that this node has not read.
    if (!declared) {
      this.byPut.set(point.aspect, reader);
      point.warn(
        `: @CachePut lacks the \`tags\` or the \`ttl\` of ${reader.label}, which reads its key. Give both decorators the same.`,
      );
    }
    const tags = fitTags([...options.tags, ...missing], point);
    return tags && { ...options, tags, ttl };
  }
}
