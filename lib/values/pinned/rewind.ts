import { types } from 'node:util';
import { isKeptIn, isSame, patch, type OnConflict } from '../content.js';
import { contentOf, type Change } from './pin.js';

/**
 * Takes a caller's change back, in the very object. The function makes it again, and keeps what the method has
 * written meanwhile. `onLoss` hears that the change cannot be undone, or that a write may be lost or out of place.
 */
export function rewind(
  [pin, changed, isInDoubt]: Change,
  onLoss: () => void,
): (() => void) | undefined {
  const { object, container, atCall, now: before } = pin;
  if (!before) {
    onLoss();
    return undefined;
  }
  // A list or a set is put back whole, unless its caller has only added to it.
  const isList = Array.isArray(object) || types.isSet(object);
  const isWhole = isList ? !isKeptIn(atCall, changed) : changed.length === 0;
  const wanted = isWhole ? atCall : patch(object, before, changed, atCall, (_now, _from, to) => to);
  container.write(object as never, wanted);
  const lent = pin.read()!;
  // It may have been frozen since.
  if (!isSame(wanted, before) && isSame(lent, before)) onLoss();
  const onConflict: OnConflict = (now, from, to) => {
    // A number that the method and other code both change is a count, and neither change may be lost.
    const isCount = isInDoubt && [now, from, to].every((one) => typeof one === 'number');
    onLoss();
    return isCount ? (to as number) + (now as number) - (from as number) : to;
  };
  return () => {
    const after = pin.now ?? contentOf(pin, Infinity);
    if (isWhole && !isSame(lent, after)) onLoss();
    if (!after) return;
    // Members and fields are merged by key, but a list's items have none.
    const isMerged = !(isWhole && Array.isArray(object));
    pin.now = isMerged ? patch(object, after, lent, before, onConflict) : before;
    container.write(object as never, pin.now);
  };
}
