import { MAGIC } from '../../protocol/entry-record.js';
import { ANY_TEXT, type TextStore } from '../../protocol/ports.js';
import { TEXT_HEADER } from '../../protocol/text-record.js';
import type { RecordBackend } from './backend.js';
import { Committer } from './committer.js';

interface TextState {
  readonly text: Buffer | undefined;
  readonly until: number;
}

const NO_TEXT: TextState = { text: undefined, until: 0 };

/** Named texts. `lua/texts.ts` has the same rules for Redis. */
export function recordTexts(backend: RecordBackend, prefix: string): TextStore {
  const records = new Committer<TextState>(backend, prefix, {
    empty: () => NO_TEXT,
    encode({ text, until }) {
      const header = Buffer.alloc(TEXT_HEADER, MAGIC);
      header.writeDoubleBE(until, 1);
      return Buffer.concat([header, text!]);
    },
    decode(bytes, now) {
      if (bytes.length < TEXT_HEADER || bytes[0] !== MAGIC) return undefined;
      const until = bytes.readDoubleBE(1);
      return until > now ? { text: bytes.subarray(TEXT_HEADER), until } : NO_TEXT;
    },
  });
  const holds = ({ text }: TextState, expected: string | undefined): boolean =>
    expected === undefined ? !text : text?.equals(Buffer.from(expected)) === true;
  return {
    read: (name, call) =>
      records.change(records.idOf(name), call, ({ state }) => state.text?.toString()),
    write: (name, text, ttl, expected, call) =>
      records.change(records.idOf(name), call, (pending) => {
        if (expected !== ANY_TEXT && !holds(pending.state, expected)) return false;
        pending.state = ttl > 0 ? { text: Buffer.from(text), until: pending.now + ttl } : NO_TEXT;
        pending.save(pending.state.until);
        return true;
      }),
  };
}
