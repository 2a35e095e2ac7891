import type { TagChange } from '../../protocol/ports.js';
import type { Format } from './committer.js';

/** The head of the log, or a sealed page, which uses `changes` alone. */
export interface LogRecord {
  generation: number;
  epoch: number;
  floor: number;
  /** The last epoch of each sealed page, oldest first. */
  pages: number[];
  changes: TagChange[];
}

export const LOG_FORMAT: Format<LogRecord> = {
  empty: () => ({ generation: 0, epoch: 0, floor: 0, pages: [], changes: [] }),
  encode: (record) => Buffer.from(JSON.stringify(record)),
  decode(bytes) {
    try {
      const record = JSON.parse(bytes.toString()) as LogRecord;
      return makesSense(record) ? record : undefined;
    } catch {
      return undefined;
    }
  },
};

/** With epochs out of order, a reader would go back to the start of the log for ever. */
function makesSense({ generation, epoch, floor, pages, changes }: LogRecord): boolean {
  const isPage = generation === 0;
  const epochs = [0, floor, ...pages, ...changes.map((change) => change.epoch)];
  if (!isPage) epochs.push(epoch);
  return (
    Array.isArray(pages) &&
    generation >= 0 &&
    [generation, ...epochs].every(Number.isSafeInteger) &&
    epochs.every((one, index) => index === 0 || epochs[index - 1] <= one) &&
    changes.every(({ tag, mode }) => typeof tag === 'string' && ['delete', 'expire'].includes(mode))
  );
}
