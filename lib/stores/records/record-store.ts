import { hash } from 'node:crypto';
import { FORMAT_VERSION, type SharedStore } from '../../protocol/ports.js';
import { checkNames, toFunction, toText } from '../../support/checks.js';
import { SplitLogEntries } from '../split-log.js';
import type { RecordStoreDefinition } from './backend.js';
import { recordLimits, recordLocks, recordMarks } from './coordination.js';
import { RecordEntries } from './entries.js';
import { RecordLog } from './log.js';
import { makingRoom } from './room.js';
import { recordTexts } from './texts.js';

/** What the ids of marks have between the cache's prefix and their own name. */
export const MARK_AREA = '.m.';
/** The same for the ids of texts. */
export const TEXT_AREA = '.x.';

/** Makes a full store, with tags, limits and locks, from get, compare-and-swap and list. */
export function recordStore(definition: RecordStoreDefinition): SharedStore {
  checkNames(definition, ['name', 'open'], 'recordStore()');
  toFunction(Reflect.get(definition, 'open'), 'open');
  return {
    name: toText(definition.name, 'name'),
    open({ namespace, clock }) {
      const backend = definition.open({ clock });
      const prefix = `v${FORMAT_VERSION}.${hash('sha256', namespace, 'hex').slice(0, 20)}`;
      const entryPrefix = `${prefix}.e.`;
      // Tags must be invalidated, a held lock extended and released, and a running count kept.
      const forLog = makingRoom(backend, entryPrefix, 'all');
      const forCoordination = makingRoom(backend, entryPrefix, 'changes');
      const log = new RecordLog(forLog, `${prefix}.t.`);
      return {
        description: `${definition.name} store`,
        entries: new SplitLogEntries(new RecordEntries(backend, entryPrefix), log),
        log,
        limits: recordLimits(forCoordination, `${prefix}.r.`),
        locks: recordLocks(forCoordination, `${prefix}.l.`),
        marks: recordMarks(forLog, prefix + MARK_AREA),
        texts: recordTexts(forLog, prefix + TEXT_AREA),
        backplane: backend.backplane,
        announces: false,
        close: () => backend.close?.(),
      };
    },
  };
}
