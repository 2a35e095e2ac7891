// The searches through the objects of arguments and results. Either may be of any size, so each search is bounded.
import { valuesIn } from '../content.js';
import { containerOf } from '../object-state.js';
import { contentOf, MAX_VALUES, Pin, type Pins } from './pin.js';

/** Of one call's arguments, this many objects are pinned, those nearest the top first. */
const MAX_OBJECTS = 1000;
/** Once the calls of one run of code have pinned this many values, each further call pins only a few. */
const MAX_VALUES_AT_ONCE = 100_000;
const FEW_VALUES = 100;
/** Of what may be a service's working state, one call watches this many values. No larger object is watched for overwrites. */
export const MAX_WATCHED_VALUES = 300;

/**
 * Pins the objects among a call's arguments. `pinnedSoFar` counts the values of the earlier calls in
 * this run of code, and `outer` are the pins of the late call that makes this one.
 */
export function pinAll(
  args: readonly unknown[],
  pinnedSoFar: number,
  outer: Pins | undefined,
): Pins {
  const pins = new Map<object, Pin>();
  let room = pinnedSoFar < MAX_VALUES_AT_ONCE ? MAX_VALUES : FEW_VALUES;
  let roomToWatch = MAX_WATCHED_VALUES;
  const add = (object: unknown, parent: Pin | undefined): void => {
    if (typeof object !== 'object' || object === null) return;
    const known = pins.get(object);
    if (known && parent) known.parents.push(parent);
    const container = known || pins.size === MAX_OBJECTS ? undefined : containerOf(object);
    if (!container) return;
    const isOwned = parent !== undefined && (parent.isOnlyWatched || !!parent.container.owns);
    const isOnlyWatched = isOwned || container.owns === 'fields';
    const atCall = contentOf(
      { object, container },
      isOnlyWatched ? Math.min(room, roomToWatch) : room,
    );
    if (!atCall) return;
    const pin = new Pin(object, container, atCall, isOnlyWatched, outer?.get(object));
    if (parent) pin.parents.push(parent);
    pins.set(object, pin);
    room -= pin.size;
    if (isOnlyWatched) roomToWatch -= pin.size;
  };
  for (const arg of args) add(arg, undefined);
  for (const pin of pins.values())
    for (let at = 1; at < pin.atCall.length; at += 2) add(pin.atCall[at], pin);
  return pins;
}

/** Whether one of the pinned objects is among the values or inside them. Values that are too large to search count as holding one. */
export function holdsAny(values: readonly unknown[], pins: readonly Pin[]): boolean {
  if (pins.length === 0) return false;
  const wanted = new Set<unknown>(pins.map(({ object }) => object));
  const found = new Set(values);
  for (const object of found) {
    if (wanted.has(object) || found.size > MAX_VALUES_AT_ONCE) return true;
    const container = typeof object === 'object' && object !== null && containerOf(object);
    const content = container && contentOf({ object, container });
    for (const value of content ? valuesIn(content) : [])
      if (typeof value === 'object') found.add(value);
  }
  return false;
}
