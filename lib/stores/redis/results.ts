import { decodeRecord, toKeyState } from '../../protocol/entry-record.js';
import type { KeyState, LogPosition, Mark } from '../../protocol/ports.js';
import { isPlausible } from '../../protocol/stored-number.js';
import type { Result } from './batch.js';

export const isYes = ({ start, end }: Result): boolean => end > start;

export const recordOf = ({ bytes, start, end }: Result): Buffer => bytes.subarray(start, end);

export function keyStateOf({ bytes, view, start, end, now, damaged, position }: Result): KeyState {
  return toKeyState(decodeRecord(bytes, start, end, view), now, damaged, position);
}

export function positionOf(result: Result): LogPosition {
  return { generation: result.number(0), epoch: result.number(1) };
}

/** The marks that have not expired. */
export function marksOf(result: Result): Mark[] {
  const marks: Mark[] = [];
  for (let index = 0; result.start + 8 * index < result.end; index += 2) {
    const until = result.number(index + 1);
    if (until > result.now && isPlausible(until))
      marks.push({ id: result.number(index), until, left: until - result.now });
  }
  return marks;
}
