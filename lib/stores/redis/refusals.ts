import { StoreRefusal } from '../../protocol/ports.js';

/** Out of memory, unable to save, or short of replicas: Redis still reads. */
export const isRefusal = ({ message }: Error): boolean =>
  /\b(OOM|MISCONF|NOREPLICAS) /.test(message);

/** The primary behind an address has become a replica. A new socket reaches the new one. */
export const isDemotion = ({ message }: Error): boolean => /READONLY|MASTERDOWN/.test(message);

/** Tells a Redis that has refused one call from a Redis that is failing. */
export function toStoreError(error: Error): Error {
  return isRefusal(error) ? new StoreRefusal(error.message) : error;
}
