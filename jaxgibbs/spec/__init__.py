"""Options and a table become one frozen, checked `Spec`. Nothing above reads the options again."""
