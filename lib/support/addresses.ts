// Reads the address of a server as people type it. No text made here holds a password or a part of one.
import { unquoted } from './spellings.js';

/** For each option of a driver, the names that other libraries give it, in lower case and with no `_` or `-`. */
export type Synonyms = Readonly<Record<string, RegExp>>;

export interface TypedUrl {
  /** Without quotes and spaces around it, and with its password percent-encoded. */
  readonly url: string;
  readonly query: URLSearchParams;
  readonly warnings: string[];
}

/** A host that a port or a path follows. */
const SERVER = /^(\[[\da-f:]+\]|[\w.%-]*)(:\d+([/?]|$)|\/)/i;
/** Ends in the value of a query parameter that may well hold an `@`. */
const IN_FREE_TEXT = /[?&][\w-]*(pass|user|name|ssl|tls|host|path|options|prefix)[\w-]*=[^&#]*$/i;

/** `option` names the setting in warnings. */
export function readUrl(text: string, option: string): TypedUrl {
  const given = unquoted(text);
  const url = withEncodedPassword(given);
  const query = new URLSearchParams(/\?([^#]*)/.exec(url)?.[1]);
  const warning = `the password in the \`${option}\` URL has a #, / or ? that is not written as %23, %2F or %3F. The cache reads it as if it were, but other clients do not.`;
  return { url, query, warnings: url === given ? [] : [warning] };
}

/** A URL's parser ends the credentials at the first `#`, `/` or `?`, and would take a part of them for the host. */
function withEncodedPassword(url: string): string {
  const [, start, rest] = /^(\w+:\/\/[^:/?#[]*:)(.*)$/s.exec(url) ?? [];
  const end = rest === undefined ? -1 : endOfCutPassword(url, rest);
  if (end < 0) return url;
  const password = rest.slice(0, end).replace(/[#/? ]|%(?![\da-f]{2})/gi, encodeURIComponent);
  return start + password + rest.slice(end);
}

/** The place of the `@` that ends a password with such a character in `rest`, which follows the user. Otherwise -1. */
function endOfCutPassword(url: string, rest: string): number {
  const cut = rest.search(/[#/?]/);
  const places = Array.from(rest.matchAll(/@/g), ({ index }) => index).filter(
    (place) => cut >= 0 && place > cut && !IN_FREE_TEXT.test(rest.slice(0, place)),
  );
  // pg takes a URL with credentials and no host.
  const isValid = URL.canParse(url.replace('@/', '@host/'));
  // A valid URL is left as it is, unless a server follows the `@`, and that is not in the query after a path.
  const beforeServer = places.findLast(
    (place) =>
      SERVER.test(rest.slice(place + 1)) &&
      !(isValid && /^[^?#]*\/[^#]*\?[^#]*=/.test(rest.slice(0, place))),
  );
  return beforeServer ?? (isValid && rest[cut] !== '#' ? -1 : (places.at(-1) ?? -1));
}

/** The driver's option that a name stands for, if it is another library's word or another spelling. */
export function optionMeantBy(
  name: string,
  synonyms: Synonyms,
  options: readonly string[] = Object.keys(synonyms),
): string | undefined {
  if (options.includes(name)) return undefined;
  const plain = plainName(name);
  return options.find((option) => plainName(option) === plain || synonyms[option]?.test(plain));
}

function plainName(name: string): string {
  return name.toLowerCase().replace(/[_-]/g, '');
}

/** The warning for a name that the driver passes over. It is not obeyed here either: the nodes of a rolling deploy must reach one database. */
export function aboutIgnored(name: string, place: string, remedy: string): string {
  return `\`${name}\` in ${place} is ignored, as the driver ignores it. ${remedy}.`;
}
