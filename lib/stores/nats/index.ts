/** @module nestjs-hybrid-cache/nats */

import type { NodeConnectionOptions } from '@nats-io/transport-node';
import type { SharedStore } from '../../protocol/ports.js';
import { checkNames, checkObject, invalid, toInteger, toText } from '../../support/checks.js';
import { toPeriod, type Duration } from '../../support/duration.js';
import { recordStore } from '../records/record-store.js';
import { NatsBackend } from './nats-backend.js';

export interface NatsStoreOptions {
  /** Such as `'nats://127.0.0.1:4222'`. The servers need JetStream. Required. */
  servers: string | string[];
  /** The key-value bucket, which is made if it is missing. Default `'hybrid-cache'`. */
  bucket?: string;
  /** Copies of a bucket that is made here. Default 1. */
  replicas?: number;
  /** Credentials, TLS and the like. Reconnecting is the store's own business. Default none. */
  connection?: Omit<NodeConnectionOptions, 'servers' | 'reconnect'>;
  /** How often expired records are removed. Default `'1m'`. */
  sweepInterval?: Duration;
}

/** An L2 in a JetStream key-value bucket, with a backplane on core NATS. */
export function natsStore(options: NatsStoreOptions): SharedStore {
  checkNames(
    options,
    ['servers', 'bucket', 'replicas', 'connection', 'sweepInterval'],
    'natsStore()',
  );
  const { bucket = 'hybrid-cache', connection = {} } = options;
  const servers = [options.servers].flat().map((server) => toText(server, 'servers'));
  if (servers.length === 0) throw invalid('servers', 'one address or more', options.servers);
  if (!/^[\w-]+$/.test(toText(bucket, 'bucket')))
    throw invalid('bucket', 'letters, digits, - and _', bucket);
  checkObject(connection, 'connection');
  const settings = {
    bucket,
    replicas: toInteger(options.replicas ?? 1, 'replicas'),
    connection: { ...connection, servers },
  };
  const sweepInterval = toPeriod(options.sweepInterval ?? '1m', 'sweepInterval');
  const name = 'NATS';
  return {
    name,
    open(context) {
      const open = (): NatsBackend =>
        new NatsBackend({ ...settings, warn: context.warn }, context.clock, sweepInterval);
      return recordStore({ name, open }).open(context);
    },
  };
}
