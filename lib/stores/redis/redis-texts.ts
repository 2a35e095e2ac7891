import { ANY_TEXT, type TextStore } from '../../protocol/ports.js';
import { TEXT_HEADER } from '../../protocol/text-record.js';
import type { Result } from './batch.js';
import type { Batcher } from './batcher.js';
import { Expects } from './lua/texts.js';
import { isYes } from './results.js';

const textOf = ({ bytes, start, end }: Result): string | undefined =>
  end > start ? bytes.toString('utf8', start + TEXT_HEADER, end) : undefined;

export function redisTexts(batcher: Batcher, prefix: string): TextStore {
  return {
    read: (name, call) => batcher.send('readText', prefix + name, {}, call, textOf),
    write(name, text, ttl, expected, call) {
      const isText = typeof expected === 'string';
      const otherwise = expected === ANY_TEXT ? Expects.anything : Expects.nothing;
      const fields = { ttl, expects: isText ? Expects.text : otherwise };
      const [old, body] = [Buffer.from(isText ? expected : ''), Buffer.from(text)];
      return batcher.send('writeText', prefix + name, fields, call, isYes, old, body);
    },
  };
}
