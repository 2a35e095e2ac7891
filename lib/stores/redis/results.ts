import { decodeRecord, toKeyState } from '../../protocol/entry-record.js';
import type { KeyState, LogPosition } from '../../protocol/ports.js';
import type { Result } from './batch.js';

export const isYes = ({ start, end }: Result): boolean => end > start;

export function keyStateOf({ bytes, view, start, end, now, damaged, position }: Result): KeyState {
  return toKeyState(decodeRecord(bytes, start, end, view), now, damaged, position);
}

export function positionOf(result: Result): LogPosition {
  return { generation: result.number(0), epoch: result.number(1) };
}
