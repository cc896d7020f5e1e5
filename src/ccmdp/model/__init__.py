"""The problem as data: models, terms, criteria, policies and solutions. It has no solver and reads no file.

Each public class faces the user by label, and holds its twin by position under `indexed`. The rest of the
package reads only those twins, and each term's `kind`.
"""
