/** @module nestjs-hybrid-cache/file */

import { resolve } from 'node:path';
import type { SharedStore } from '../../protocol/ports.js';
import { checkNames, toText } from '../../support/checks.js';
import { toPeriod, type Duration } from '../../support/duration.js';
import { recordStore } from '../records/record-store.js';
import { FileBackend } from './file-backend.js';

export interface FileStoreOptions {
  /** Made if it is missing. It must be on a local file system. Required. */
  directory: string;
  /** How often expired records are removed. Default `'1m'`. */
  sweepInterval?: Duration;
}

/** An L2 in a directory. It survives restarts, and the processes of one host can share it. */
export function fileStore(options: FileStoreOptions): SharedStore {
  checkNames(options, ['directory', 'sweepInterval'], 'fileStore()');
  const directory = resolve(toText(options.directory, 'directory'));
  const sweepInterval = toPeriod(options.sweepInterval ?? '1m', 'sweepInterval');
  return recordStore({
    name: 'file',
    open: ({ clock }) => new FileBackend(directory, clock, sweepInterval),
  });
}
