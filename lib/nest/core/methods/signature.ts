import { metadata, type AnyFunction } from '../metadata.js';
import type { MethodInfo, Signature } from '../types.js';

/**
 * Callers often pass more than a method declares: Nest gives a resolver GraphQL's context, and
 * Passport gives `validate` a callback. What the method cannot see cannot change its result.
 */
export function signatureOf({ prototype, name }: MethodInfo, method: AnyFunction): Signature {
  const source = Function.prototype.toString.call(method);
  const parameters = source.slice(source.indexOf('(') + 1, source.search(/\)\s*(\{|=>)/));
  const declared =
    metadata<unknown[]>('design:paramtypes', prototype, name)?.length ?? method.length;
  // Another library's wrapper shows here too, since it passes on all that it gets.
  // A bracket means that the list may go on past where it seems to end.
  const seesAll = /\.\.\.|\(/.test(parameters) || /\barguments\b|\[native code\]/.test(source);
  const isWrapper =
    seesAll &&
    /^\s*(\.\.\.\w+)?\s*$/.test(parameters) &&
    /\.(apply|call)\(|\[native code\]/.test(source);
  const isCounted = !parameters.includes('=') || declared > method.length;
  return {
    arity: seesAll || !isCounted ? Infinity : Math.max(declared, method.length),
    parameters: isWrapper ? undefined : parameters,
  };
}
