import type { Redis } from 'ioredis';
import { StoreRefusal } from '../../../protocol/ports.js';

// Causes that the socket's own error does not name.

export const CLOSED_IN_HANDSHAKE =
  'it closed the connection during the handshake. A port that needs TLS does that, so try rediss://. ' +
  'So does a proxy that passes only some commands, such as twemproxy: connect to Redis itself';

export const COMMAND_NOT_TAKEN =
  'ioredis did not take a command at once. Something may have wrapped its `sendCommand`, or this ' +
  'version of it is not supported. Remove the wrapper, or install a version that is';

const NO_TLS = 'The port does not seem to speak TLS: use redis://, or leave out `tls`';

/** Why a connection that has not failed yet gives no answer, if that can be told. */
export function obstacleOf({ options, stream, status, commandQueue }: Redis): string | undefined {
  // ioredis's ready check has had its answer, and waits to ask again.
  if (options.enableReadyCheck && status === 'connect' && commandQueue.length === 0)
    return 'The server is LOADING its data';
  const awaitsTls = options.tls && status === 'connecting' && stream?.connecting === false;
  return awaitsTls ? NO_TLS : undefined;
}

/** A socket's or a handshake's error, with its likely cause. */
export function explain(message: string, redis: Redis): string {
  if (/wrong version number|packet length too long/.test(message)) return NO_TLS;
  if (/unknown command|unsupported command/i.test(message))
    return `${message}. A proxy that shards by key cannot run this cache: connect to Redis itself`;
  const obstacle = message.includes('ETIMEDOUT') && obstacleOf(redis);
  return obstacle ? `${message}. ${obstacle}` : message;
}

/** Out of memory, unable to save, or short of replicas: Redis still reads. */
export const isRefusal = ({ message }: Error): boolean =>
  /\b(OOM|MISCONF|NOREPLICAS) /.test(message);

/** The primary behind an address has become a replica. A new socket reaches the new one. */
export const isDemotion = ({ message }: Error): boolean => /READONLY|MASTERDOWN/.test(message);

/** Tells a Redis that has refused one call from a Redis that is failing. */
export function toStoreError(error: Error): Error {
  return isRefusal(error) ? new StoreRefusal(error.message) : error;
}
