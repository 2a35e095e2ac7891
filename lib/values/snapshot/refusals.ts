import { inspect, isDeepStrictEqual } from 'node:util';
import { hasMethods } from '../../support/checks.js';
import type { SizeLimits } from '../../node/context.js';
import { messageOf, SerializationError } from '../../support/errors.js';
import { UnfitValue, type KnownType } from '../type-registry.js';

// What cannot be kept faithfully, and what to do about it.

const MAX_STEPS_SHOWN = 12;
const MAX_SPELLED = 64;

/** A refusal of the value as a whole, and not of the part that was being read. */
class TooLarge extends UnfitValue {}

export function tooLarge({ maxValueSize }: SizeLimits): UnfitValue {
  return new TooLarge(
    `it takes more than ${maxValueSize} bytes. Cache less, or raise \`limits.maxValueSize\`.`,
  );
}

export function tooDeep({ maxDepth }: SizeLimits): UnfitValue {
  return new UnfitValue(
    `it is nested more than ${maxDepth} levels deep. Flatten it, or raise \`limits.maxDepth\`.`,
  );
}

export function notData(value: unknown): UnfitValue {
  return new UnfitValue(
    `it is a ${typeof value}. Leave it out, or pass \`clone: false\` and \`l2: false\` to ` +
      'share the value by reference in this process.',
  );
}

export function cycleInCodec(): UnfitValue {
  return new UnfitValue(
    'it leads back into a value that has a codec. Break the cycle in the codec.',
  );
}

export function ownToJson(): UnfitValue {
  return new UnfitValue(
    'it has a toJSON() of its own, which a copy would lose. Cache the result of that.',
  );
}

export function hasOwnToJson(value: object): boolean {
  const { toJSON } = value as { toJSON?: unknown };
  return (
    typeof toJSON === 'function' &&
    toJSON !== Reflect.get(Reflect.getPrototypeOf(value) ?? {}, 'toJSON')
  );
}

export function checkPlain(value: object): void {
  if (hasOwnToJson(value)) throw ownToJson();
  checkSymbols(value, undefined);
}

/** A hidden symbol is left out, unless the class has code that may put it in a response. */
export function checkSymbols(value: object, known: KnownType | undefined): void {
  for (const symbol of Object.getOwnPropertySymbols(value)) {
    // It only changes what the console shows. Prisma's extended rows have one.
    if (symbol === inspect.custom) continue;
    if (
      !Object.prototype.propertyIsEnumerable.call(value, symbol) &&
      !(known && hasMethods(value, 'toJSON'))
    )
      continue;
    throw new UnfitValue(
      `it has a property under ${String(symbol)}. Leave that out, or add a codec to \`codecs\`.`,
    );
  }
}

/** What `JSON.rawJSON` gives looks like any object with no prototype, and a copy would be one. */
export function checkBare(value: object): void {
  if ((JSON as { isRawJSON?(value: unknown): boolean }).isRawJSON?.(value))
    throw new UnfitValue('it is raw JSON. Cache its text, and call `JSON.rawJSON` on the result.');
}

export function checkBuiltin(value: object, name: string): void {
  if (Object.keys(value).length > 0) throw ownProperties(name);
  if (Object.hasOwn(value, 'toJSON')) throw ownToJson();
}

export function checkTypedArray(value: NodeJS.TypedArray, name: string): void {
  if (Object.hasOwn(value, 'toJSON')) throw ownToJson();
  // `Object.keys` spells each index. A comparison with a bare view skips them, but is slow to start.
  const isBare =
    value.length <= MAX_SPELLED
      ? Object.keys(value).length === value.length
      : isDeepStrictEqual(value, value.subarray());
  if (!isBare) throw ownProperties(name);
}

function ownProperties(name: string): UnfitValue {
  return new UnfitValue(
    `it is a ${name} with properties of its own. Put those in an object beside it.`,
  );
}

/** `holders` are the objects on the way to the trouble, and `steps` the names between them. */
export function explainRefusal(
  error: unknown,
  holders: readonly object[],
  steps: readonly (string | number)[],
): SerializationError {
  if (error instanceof TooLarge) return new SerializationError('value', error.message);
  if (!(error instanceof UnfitValue))
    return new SerializationError(pathOf(steps), `reading it threw (${messageOf(error)}).`, {
      cause: error,
    });
  for (const [depth, holder] of holders.entries()) {
    const advice = adviceFor(holder, steps[depth]);
    if (advice) return new SerializationError(pathOf(steps.slice(0, depth)), advice);
  }
  const serializer = holders
    .slice(0, steps.length)
    .findIndex((holder) => hasMethods(holder, 'toJSON'));
  const other = serializer < 0 ? '' : ` Or cache ${pathOf(steps.slice(0, serializer))}.toJSON().`;
  return new SerializationError(pathOf(steps), error.message + other);
}

/** For a library's object that holds data beside its machinery, if the trouble is in the machinery. */
function adviceFor(holder: object, step: string | number | undefined): string | undefined {
  const has = (...names: string[]): boolean => names.every((name) => name in holder);
  if (has('dataValues', '_previousDataValues'))
    return 'it is a Sequelize model. Cache the result of `.toJSON()`, or query with `raw: true`.';
  if (has('data', 'status', 'headers', 'config') && step !== 'data')
    return 'it is an AxiosResponse. Cache its `.data`.';
  if (has('rows', 'rowCount', 'fields') && step !== 'rows')
    return 'it is a pg Result. Cache its `.rows`.';
  return undefined;
}

function pathOf(steps: readonly (string | number)[]): string {
  const shown = steps.slice(0, MAX_STEPS_SHOWN).map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    return /^[A-Za-z_$][\w$]*$/.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`;
  });
  return `value${shown.join('')}${steps.length > shown.length ? '…' : ''}`;
}
