import type { NewEntry, StoredEntry } from '../../protocol/ports.js';
import { ignore, messageOf, SerializationError } from '../../support/errors.js';
import { KindLists } from '../../values/encoding/kind-lists.js';
import { readMessagePack } from '../../values/encoding/message-pack.js';
import { Encoding, encodingOf, type Serializer } from '../../values/encoding/serializer.js';
import { decodeSlots } from '../../values/encoding/slot-reader.js';
import { encodeSlots, type Encoded } from '../../values/encoding/slot-writer.js';
import { fromTree } from '../../values/encoding/tree-reader.js';
import { toTree } from '../../values/encoding/tree-writer.js';
import { estimateSize } from '../../values/estimate.js';
import { Box, keepReference, keepSnapshot, Packed, type Kept } from '../../values/kept.js';
import {
  ARRAY_OVERHEAD,
  BOXED_NUMBER_SIZE,
  capture,
  type SizedSnapshot,
  type ValueSettings,
} from '../../values/snapshot/capture.js';
import { isKind, type Snapshot } from '../../values/snapshot/kind.js';
import { detach } from '../../values/strings.js';
import { unknownClass } from '../../values/type-registry.js';
import { NO_TAGS } from '../options/resolved-options.js';
import type { Content, Lifetime } from './entry.js';

/** A value that has been checked and copied. */
export interface Captured {
  readonly value: Kept;
  readonly size: number;
  /** For L2: a number, which stands outside the body, or else the bytes. */
  readonly payload: Payload | number | undefined;
}

interface CaptureOptions {
  readonly isError: boolean;
  readonly clone: boolean;
  readonly forL2: boolean;
  readonly isAwaited: boolean;
}

interface EntrySummary extends Pick<Content, 'tags' | 'valueVersion' | 'ttl'> {
  readonly isError: boolean;
  readonly unknownClass: string | undefined;
}

/** A value as it is stored. */
interface Payload extends Encoded {
  /** For a serializer's: its tree is more than plain data. */
  readonly hasNodes?: boolean;
  /** For a serializer's, and for a number: its size as release 0.1 counts it. */
  readonly size?: number;
}

const NO_PAYLOAD: Payload = { classes: [], size: 8, length: 0, writeTo: ignore };
/** A smaller buffer is cut from Node's pool, and would keep all of that alive. */
const LEAST_PACKED_BYTES = Buffer.poolSize / 2;
const LEAST_PACKED_SLOTS = 64;
const HAS_NODES = 1;
const IS_ERROR = 2;
/** Flags, serializer, TTL, load time, size, and the length of the labels. */
const BODY_HEADER = 22;
const MAX_UINT32 = 0xffffffff;

type Labels = [tags: readonly string[], classes: readonly string[], valueVersion?: string];
const NO_LABELS: Labels = [NO_TAGS, []];

/** Takes values into entries and gives them back. docs/stored-format.md has the bytes. */
export class EntryCodec {
  private readonly encoding: number;
  private readonly kindLists: KindLists;

  /** With no serializer, values are stored as their slots. */
  constructor(
    readonly settings: ValueSettings,
    private readonly serializer: Serializer | undefined,
  ) {
    this.encoding = encodingOf(serializer);
    this.kindLists = new KindLists(settings);
  }

  /** Throws `SerializationError`. For L2, `encode` must follow at once. */
  capture(value: unknown, { isError, clone, forL2, isAwaited }: CaptureOptions): Captured {
    const taken = clone || forL2 ? capture(value, this.settings) : undefined;
    const isCount = Number.isFinite(value) && !Object.is(value, -0) && !isError;
    const slots = forL2 && !isCount && !this.serializer ? encodeSlots(taken!.slots) : undefined;
    const payload =
      slots ?? (!forL2 ? undefined : isCount ? (value as number) : this.serialized(taken!.slots));
    if (!taken || (!clone && Object(value) === value)) {
      const reference = typeof value === 'string' ? detach(value) : value;
      return { value: keepReference(reference, isError), size: estimateSize(value), payload };
    }
    if (
      slots &&
      !isError &&
      slots.length >= LEAST_PACKED_BYTES &&
      taken.slots.length >= LEAST_PACKED_SLOTS
    ) {
      const packed = new Packed(
        slots.kinds,
        this.settings.limits,
        isAwaited ? taken.slots : undefined,
      );
      return { value: packed, size: taken.size + slots.wide.length, payload };
    }
    const kept = taken.detached();
    const size = isKind(kept.slots[0]) ? kept.size : kept.size - ARRAY_OVERHEAD;
    return { value: keepSnapshot(kept.slots, isError), size, payload };
  }

  encode(content: Content, captured: Captured, lifetime: Lifetime): NewEntry {
    const isError = content.value instanceof Box && content.value.isError;
    const count = typeof captured.payload === 'number' ? captured.payload : undefined;
    const payload = count === undefined ? (captured.payload as Payload) : NO_PAYLOAD;
    const labels = writeLabels(content, payload.classes);
    const payloadAt = BODY_HEADER + (labels ? Buffer.byteLength(labels) : 0);
    const body = Buffer.allocUnsafe(payloadAt + payload.length);
    body[0] = (payload.hasNodes ? HAS_NODES : 0) | (isError ? IS_ERROR : 0);
    body[1] = this.encoding;
    body.writeDoubleBE(content.ttl, 2);
    body.writeUInt32BE(Math.min(content.loadTime, MAX_UINT32), 10);
    body.writeUInt32BE(Math.min(payload.size ?? 0, MAX_UINT32), 14);
    body.writeUInt32BE(payloadAt - BODY_HEADER, 18);
    if (labels) body.write(labels, BODY_HEADER);
    payload.writeTo(body, payloadAt);
    if (content.value instanceof Packed) content.value.bytes = body.subarray(payloadAt);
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
    const ttl = body.readDoubleBE(2);
    const loadTime = body.readUInt32BE(10);
    if (count !== undefined)
      return { value: count, size: BOXED_NUMBER_SIZE, tags, version, valueVersion, ttl, loadTime };

    const { slots, size } = this.snapshotIn(body, classes);
    return {
      value: keepSnapshot(slots, (body[0] & IS_ERROR) !== 0),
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
      const { registry } = this.settings;
      const unknown = classes.find(
        (id) => !(body[1] === Encoding.slots ? registry.findExactly(id) : registry.find(id)),
      );
      const isError = (body[0] & IS_ERROR) !== 0;
      return { tags, valueVersion, ttl: body.readDoubleBE(2), isError, unknownClass: unknown };
    } catch {
      return undefined;
    }
  }

  private serialized(snapshot: Snapshot): Payload {
    const serializer = this.serializer!;
    const { tree, types, size } = toTree(snapshot, serializer.binary === true);
    const bytes = this.serialize(serializer, tree);
    const classes = types?.map(({ id }) => id) ?? [];
    return {
      classes,
      size,
      hasNodes: types !== undefined,
      length: bytes.length,
      writeTo: (body, at) => body.set(bytes, at),
    };
  }

  private snapshotIn(body: Buffer, classes: readonly string[]): SizedSnapshot {
    const { settings, serializer } = this;
    const start = BODY_HEADER + body.readUInt32BE(18);
    const isOwn = body[1] === this.encoding;
    if (isOwn && !serializer)
      return decodeSlots(body, start, classes, this.kindLists, settings.limits);
    if (!isOwn && (serializer || body[1] !== Encoding.messagePack))
      throw new TypeError('it was written by another serializer');
    const bytes = body.subarray(start);
    const tree = serializer ? serializer.deserialize(bytes) : readMessagePack(bytes);
    const types =
      body[0] & HAS_NODES
        ? classes.map((id) => settings.registry.find(id) ?? unknownClass(id))
        : undefined;
    return capture(fromTree({ tree, types }), settings).detached();
  }

  private serialize(serializer: Serializer, tree: unknown): Uint8Array {
    try {
      const payload = serializer.serialize(tree);
      if (typeof payload === 'string') return Buffer.from(payload);
      if (ArrayBuffer.isView(payload)) return payload;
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
function writeLabels({ tags, valueVersion }: Content, classes: readonly string[]): string {
  if (tags.length === 0 && classes.length === 0 && valueVersion === undefined) return '';
  const labels: Labels = [tags, classes];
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
