import { StoreRefusal } from '../../protocol/ports.js';
import { messageOf } from '../../support/errors.js';
import { StoreFullError } from '../records/backend.js';

/** JetStream's "wrong last sequence", in its two forms. */
const CONFLICT = [10071, 10164];
/** The limits of the account and of the server. */
const FULL = [10002, 10023];
/** Stands for any failure of the stream's storage, of which its limits are two. */
const STORE_FAILED = 10077;
const OVER_MAX_VALUE_SIZE = 10054;
const STREAM_NOT_FOUND = 10059;

function codeOf(error: unknown): number {
  return (error as { code: number }).code;
}

export function isConflict(error: unknown): boolean {
  return CONFLICT.includes(codeOf(error));
}

export function isBucketGone(error: unknown): boolean {
  return codeOf(error) === STREAM_NOT_FOUND;
}

/** Undefined if the write has failed for another reason than its size or a lack of room. */
export function asRefusal(error: unknown): StoreRefusal | undefined {
  const [code, message] = [codeOf(error), messageOf(error)];
  // The client checks `max_payload` itself, and its error has no code.
  if (code === OVER_MAX_VALUE_SIZE || message.includes('max_payload'))
    return new StoreRefusal(`the value is too large (${message})`, { cause: error });
  if (FULL.includes(code) || (code === STORE_FAILED && /maximum (bytes|messages)/.test(message)))
    return new StoreFullError(`it is full (${message})`, { cause: error });
  return undefined;
}
