// The other forms of a value that someone has typed, as it often comes from an env file.
import { ConfigurationError } from './errors.js';

/** Whether an option takes a value. */
export type Accepts = (value: unknown) => boolean;

/** Without the spaces and the quotes that some readers of env files leave around a value. */
export function unquoted(text: string): string {
  return text.trim().replace(/^(["'`])\s*(.*?)\s*\1$/s, '$2');
}

/** The sentence that ends the error for a refused value, or none. It advises only a form that the option accepts. */
export function adviceFor(value: unknown, accepts: Accepts): string {
  if (typeof value !== 'string' && !Number.isFinite(value)) return '';
  const text = String(value).trim();
  if (unquoted(text) !== text)
    return ' Its quotes are part of the text. Take them out where it is set.';
  if (/^(true|false)$/i.test(text) && accepts(/true/i.test(text)))
    return " That is text, as from an environment variable. Convert it first, as with `=== 'true'`.";
  if (/^0?\.\d+$/.test(text) && accepts(Number(text)))
    return ' That is text, as from an environment variable. Convert it first with `Number()`.';
  const spelling = spellingsOf(text).find(accepts);
  return spelling === undefined ? '' : ` Write '${spelling}'.`;
}

/** What the text may stand for: a word in lower case or in the singular, plain digits, or a percentage. */
function spellingsOf(text: string): string[] {
  if (/^\d{1,3}([,._ ]\d{3})+$/.test(text) && text[0] !== '0') return [text.replace(/\D/g, '')];
  const share = Number(text);
  if (share > 0 && share <= 1) return [`${Number((share * 100).toPrecision(6))}%`];
  if (!/^[a-z][\w -]*$/i.test(text)) return [];
  const word = text.replace(/(?<=[a-z])(?=[A-Z])|[_ ]/g, '-').toLowerCase();
  return [text, word, word.replace(/s$/, '')];
}

/** The error that `parse` has thrown for `value`, with advice that `parse` itself has tried. */
export function withAdvice(
  error: unknown,
  value: unknown,
  parse: (other: unknown) => unknown,
): unknown {
  if (!(error instanceof ConfigurationError)) return error;
  const advice = adviceFor(value, (other) => {
    try {
      parse(other);
      return true;
    } catch {
      return false;
    }
  });
  return error.message.endsWith(advice) ? error : new ConfigurationError(error.message + advice);
}
