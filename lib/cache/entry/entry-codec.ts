import type { NewEntry, StoredEntry } from '../../protocol/ports.js';
import { messageOf, SerializationError } from '../../support/errors.js';
import { estimateSize } from '../../values/estimate.js';
import { flatten, type FlattenSettings } from '../../values/flatten.js';
import { Box, keepReference, keepSnapshot, type Kept } from '../../values/kept.js';
import { revive } from '../../values/revive.js';
import { serializerId, type Serializer } from '../../values/serializer.js';
import type { Snapshot } from '../../values/tree.js';
import { UnknownClassError } from '../../values/type-registry.js';
import { NO_TAGS } from '../options/resolved-options.js';
import type { Content, Lifetime } from './entry.js';

/** A value that has been checked and copied. */
export interface Captured {
  readonly value: Kept;
  readonly size: number;
  /** Undefined for a value that is kept by reference and is not for L2. */
  readonly snapshot: Snapshot | undefined;
}

interface EntrySummary extends Pick<Content, 'tags' | 'valueVersion'> {
  readonly isError: boolean;
  readonly unknownClass: string | undefined;
}

const HAS_NODES = 1;
const IS_ERROR = 2;
/** Flags, serializer, TTL, load time, size, and the length of the labels. */
const BODY_HEADER = 22;
const MAX_UINT32 = 0xffffffff;

type Labels = [tags: readonly string[], classes: readonly string[], valueVersion?: string];
const NO_LABELS: Labels = [NO_TAGS, []];

/** Takes values into entries and gives them back. docs/stored-format.md has the bytes. */
export class EntryCodec {
  private readonly serializerId: number;

  constructor(
    readonly settings: FlattenSettings,
    private readonly serializer: Serializer,
  ) {
    this.serializerId = serializerId(serializer);
  }

  /** Throws `SerializationError`. */
  capture(
    value: unknown,
    { isError, clone, forL2 }: { isError: boolean; clone: boolean; forL2: boolean },
  ): Captured {
    if (!clone && !forL2) {
      return {
        value: keepReference(value, isError),
        size: estimateSize(value),
        snapshot: undefined,
      };
    }
    const snapshot = flatten(value, this.settings);
    const kept = clone ? keepSnapshot(snapshot, isError) : keepReference(value, isError);
    return { value: kept, size: snapshot.size, snapshot };
  }

  /** Throws `SerializationError` if the serializer does. */
  encode(content: Content, { tree, types }: Snapshot, lifetime: Lifetime): NewEntry {
    const isError = content.value instanceof Box && content.value.isError;
    const count = typeof tree === 'number' && !isError ? tree : undefined;
    const payload = count === undefined ? this.serialize(tree) : '';
    const labels = writeLabels(content, types);
    const payloadAt = BODY_HEADER + Buffer.byteLength(labels);
    const body = Buffer.allocUnsafe(payloadAt + Buffer.byteLength(payload));
    body[0] = (types ? HAS_NODES : 0) | (isError ? IS_ERROR : 0);
    body[1] = this.serializerId;
    body.writeDoubleBE(content.ttl, 2);
    body.writeUInt32BE(Math.min(content.loadTime, MAX_UINT32), 10);
    body.writeUInt32BE(Math.min(content.size, MAX_UINT32), 14);
    body.writeUInt32BE(payloadAt - BODY_HEADER, 18);
    if (labels) body.write(labels, BODY_HEADER);
    if (typeof payload === 'string') body.write(payload, payloadAt);
    else body.set(payload, payloadAt);
    return {
      version: content.version,
      freshFor: lifetime.freshFor,
      keepFor: lifetime.keepFor,
      count,
      body,
    };
  }

  /** Undefined if its value is not of the `wanted` version. Throws if it cannot be read on this node. */
  decode({ body, count, version }: StoredEntry, wanted: string | undefined): Content | undefined {
    const [tags, classes, valueVersion] = readLabels(body);
    if (valueVersion !== wanted) return undefined;
    const size = body.readUInt32BE(14);
    const ttl = body.readDoubleBE(2);
    const loadTime = body.readUInt32BE(10);
    if (count !== undefined)
      return { value: count, size, tags, version, valueVersion, ttl, loadTime };

    if (body[1] !== this.serializerId) throw new TypeError('it was written by another serializer');
    const tree = this.serializer.deserialize(body.subarray(BODY_HEADER + body.readUInt32BE(18)));
    const snapshot: Snapshot = { tree, types: undefined };
    if (body[0] & HAS_NODES) {
      snapshot.types = classes.map((id) => this.settings.registry.find(id) ?? unknownClass(id));
      // A tree that cannot be rebuilt must be a miss now, not an error on every later hit.
      revive(snapshot);
    }
    return {
      value: keepSnapshot(snapshot, (body[0] & IS_ERROR) !== 0),
      size,
      tags,
      version,
      valueVersion,
      ttl,
      loadTime,
    };
  }

  /** What can be told without knowing the entry's classes. Undefined if it is damaged. */
  inspect({ body }: StoredEntry): EntrySummary | undefined {
    try {
      const [tags, classes, valueVersion] = readLabels(body);
      const unknown = classes.find((id) => !this.settings.registry.find(id));
      return { tags, valueVersion, isError: (body[0] & IS_ERROR) !== 0, unknownClass: unknown };
    } catch {
      return undefined;
    }
  }

  private serialize(tree: unknown): Uint8Array | string {
    try {
      const payload = this.serializer.serialize(tree);
      if (typeof payload === 'string' || ArrayBuffer.isView(payload)) return payload;
      throw new TypeError('it returned neither a string nor bytes');
    } catch (cause) {
      throw new SerializationError(
        'value',
        `the serializer failed (${messageOf(cause)}). Check \`serializer\`.`,
        { cause },
      );
    }
  }
}

/** Release 0.1 accepts two labels only, so to it an entry with a version is a miss. */
function writeLabels({ tags, valueVersion }: Content, types: Snapshot['types']): string {
  if (tags.length === 0 && !types?.length && valueVersion === undefined) return '';
  const labels: Labels = [tags, types?.map(({ id }) => id) ?? []];
  if (valueVersion !== undefined) labels.push(valueVersion);
  return JSON.stringify(labels);
}

function readLabels(body: Buffer): Labels {
  const length = body.readUInt32BE(18);
  if (length === 0) return NO_LABELS;
  const labels: unknown = JSON.parse(body.toString('utf8', BODY_HEADER, BODY_HEADER + length));
  const isTextList = (list: unknown): boolean =>
    Array.isArray(list) && list.every((item) => typeof item === 'string');
  if (Array.isArray(labels) && isTextList(labels[0]) && isTextList(labels[1])) {
    if (labels.length === 2 || (labels.length === 3 && typeof labels[2] === 'string'))
      return labels as Labels;
  }
  throw new TypeError('its labels are damaged');
}

function unknownClass(id: string): never {
  throw new UnknownClassError(id);
}
