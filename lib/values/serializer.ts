import { Packr } from 'msgpackr';

/**
 * Turns data into bytes for L2, and back. The data is always JSON-safe: the cache has already
 * rewritten dates, maps, instances and the like. A serializer must keep the order of properties.
 */
export interface Serializer {
  serialize(data: unknown): Uint8Array | string;
  deserialize(bytes: Buffer): unknown;
  /** True if Buffers come back as bytes. Otherwise the cache passes them as base64. */
  readonly binary?: boolean;
}

// No records and no extensions: the bytes are standard MessagePack, and no global state is used.
const packr = new Packr({
  useRecords: false,
  mapsAsObjects: true,
  variableMapSize: true,
  copyBuffers: true,
});

export const messagePackSerializer: Serializer = {
  binary: true,
  serialize: (data) => packr.pack(data),
  deserialize: (bytes): unknown => packr.unpack(bytes),
};

const json: Serializer = {
  serialize: (data) => JSON.stringify(data),
  deserialize: (bytes): unknown => JSON.parse(bytes.toString()),
};

/** Stores values as readable JSON. Types are kept just as with the default serializer. */
export function jsonSerializer(): Serializer {
  return json;
}

/** Stored with each entry, so that one serializer's bytes are never read by another. */
export function serializerId(serializer: Serializer): number {
  if (serializer === messagePackSerializer) return 0;
  return serializer === json ? 1 : 2;
}
