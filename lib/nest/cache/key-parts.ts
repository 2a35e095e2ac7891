import type { Runtime } from '../../runtime/runtime.js';
import { ignore } from '../../support/errors.js';
import { digest } from '../../support/ids.js';
import { encodeArguments } from '../../values/argument-key.js';

/** Something that a result may depend on cannot be put in its key, so the call is not cached. */
export class UnknownInput extends Error {
  constructor(
    what: string,
    readonly remedy: string,
  ) {
    super(what);
  }
}

/** What the module's `keyContext` adds to a derived key. Empty if that is nothing. Throws `UnknownInput`. */
export function contextPart({ keyContext, types }: Runtime): string {
  if (keyContext === undefined) return '';
  let context: unknown;
  try {
    context = keyContext();
    return context === undefined ? '' : digest(encodeArguments([context], types, () => 'sorted'));
  } catch {
    if (context instanceof Promise) context.catch(ignore);
    throw new UnknownInput(
      '`keyContext` threw, or gave something that is not plain data',
      'Return an id or a small object at once, and `undefined` where there is no context.',
    );
  }
}
