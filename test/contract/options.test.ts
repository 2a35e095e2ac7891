// An editor shows an option's TSDoc, so that is where its default must be.
import { readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, it } from 'vitest';

const entries = Object.values<any>(JSON.parse(readFileSync('package.json', 'utf8')).exports)
  .filter((target) => target.import)
  .map((target) => target.import.types);
const program = ts.createProgram(entries, {
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ESNext,
  types: ['node'],
  strict: true,
});
const checker = program.getTypeChecker();

const OPTION_TYPE = /(Options|Rule|Limits|Definition)$/;
const OPTION_PARAMETER = /^(options|rule)$/;

const isOwn = ({ declarations: [first] = [] }: ts.Symbol) =>
  first !== undefined && !first.getSourceFile().fileName.includes('node_modules');

/** Each option's TSDoc, by its path from the first export that leads to it. */
function findOptions() {
  const found = new Map<ts.Node, [path: string, doc: string]>();

  function addOptions(type: ts.Type, path: string) {
    if (type.isUnion()) return type.types.forEach((member) => addOptions(member, path));
    // Any other named type, such as a store or a clock, is a value and not a group of options.
    const name = type.getSymbol()?.name ?? '__type';
    if (name !== '__type' && !OPTION_TYPE.test(name)) return;
    for (const option of type.getProperties().filter(isOwn)) {
      const [declaration] = option.declarations!;
      // The fields of `eagerRefresh: { before }` are its forms, and are documented with it.
      const isForm = ts.isTypeLiteralNode(declaration.parent) && !isOptional(option);
      if (found.has(declaration) || isForm) continue;
      const doc = ts.displayPartsToString(option.getDocumentationComment(checker));
      found.set(declaration, [`${path}.${option.name}`, doc]);
      addOptions(checker.getTypeOfSymbol(option), `${path}.${option.name}`);
    }
  }

  function addParameters(symbol: ts.Symbol, path: string) {
    for (const { parameters } of checker.getTypeOfSymbol(symbol).getCallSignatures()) {
      for (const parameter of parameters) {
        const type = checker.getNonNullableType(checker.getTypeOfSymbol(parameter));
        if (OPTION_PARAMETER.test(parameter.name) || OPTION_TYPE.test(type.symbol?.name ?? ''))
          addOptions(type, `${path}()`);
      }
    }
  }

  for (const entry of entries) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(entry)!)!;
    for (const alias of checker.getExportsOfModule(module)) {
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      const declared = checker.getDeclaredTypeOfSymbol(symbol);
      if (OPTION_TYPE.test(alias.name)) addOptions(declared, alias.name);
      addParameters(symbol, alias.name);
      if (!(symbol.flags & ts.SymbolFlags.Class)) continue;
      for (const side of [declared, checker.getTypeOfSymbol(symbol)])
        for (const method of side.getProperties().filter(isOwn))
          addParameters(method, `${alias.name}.${method.name}`);
    }
  }
  return [...found.values()];
}

function isOptional({ flags }: ts.Symbol) {
  return (flags & ts.SymbolFlags.Optional) !== 0;
}

it('documents every public option, with its default or as required', () => {
  const options = findOptions();
  const paths = options.map(([path]) => path).join('\n');
  // A nested option, one in a mapped type, and one whose type is not exported.
  for (const path of ['.circuitBreaker.l2.openFor', '.limits.maxTags', 'natsStore().bucket'])
    expect(paths).toContain(path);

  const lacking = options.filter(([, doc]) => !/\b(default|required)\b/i.test(doc));
  expect(lacking.map(([path]) => path)).toEqual([]);
});
